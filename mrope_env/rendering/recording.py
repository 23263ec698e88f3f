"""A flight log as a Rerun recording: the scene in 3D on a timeline, with plots beside it."""

import uuid
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba

from mrope_env.files.flight_log import FlightLog, Record
from mrope_env.files.text import PathLike, replacing
from mrope_env.filters.core.errors import MissingExtraError
from mrope_env.filters.core.jit import Floats
from mrope_env.filters.quadrotor.airframe import X_FRAME
from mrope_env.filters.settings import FilterSettings
from mrope_env.rendering import scene

try:
    import rerun as rr
    import rerun.blueprint as rrb
except ImportError as error:
    raise MissingExtraError("The viewer", "viewer") from error

WANTED, APPLIED, CAUSE, GREY = "#ffb000", "#40d070", "#ff3b30", "#b8bcc4"
_TITLE = "Amber arrows are wanted, green ones applied, and red lines lead to the cause"
_ARROW = 0.6  # (m) the length of an action of 1
_FAR = 1000.0  # (m) Rerun draws in float32, so a scene that is further out is moved to the origin
_LINE = rr.Radius.ui_points(0.7)
_WIRES: dict[str, Any] = {"fill_mode": "majorwireframe", "line_radii": _LINE}
_ACTIONS = (("actions", WANTED, 0.015), ("applied_actions", APPLIED, 0.025))  # with a width (m)


def _rgba(colour: Any, alpha: float = 1.0) -> list[int]:
    return [round(255 * part) for part in to_rgba(colour, alpha)]


def _cylinders(rows: Floats, colour: str) -> rr.Cylinders3D:
    """Return cylinders for rows (M, 5) of x, y, radius, bottom and top."""
    return rr.Cylinders3D(
        centers=np.column_stack([rows[:, :2], rows[:, 3:].mean(axis=1)]),
        radii=rows[:, 2],
        lengths=rows[:, 4] - rows[:, 3],
        colors=_rgba(colour, 0.6),
        fill_mode="solid",
    )


def _blueprint(middle: Floats, span: float) -> rrb.Blueprint:
    """Lay out the scene, and beside it the plots and the list of causes."""
    eye = rrb.EyeControls3D(
        position=middle + span * np.array([0.5, -1.0, 0.75]), look_target=middle, eye_up=(0, 0, 1)
    )
    titles = {"clearance": "Clearance (m)", "deviation": "Deviation (m)"}
    corner = rrb.Corner2D.RightTop
    plots = [rrb.TimeSeriesView(origin=k, name=v, plot_legend=corner) for k, v in titles.items()]
    return rrb.Blueprint(
        rrb.Horizontal(
            rrb.Spatial3DView(origin="world", name=_TITLE, eye_controls=eye),
            rrb.Vertical(*plots, rrb.TextLogView(origin="events", name="Causes and events")),
            column_shares=[2, 1],
        ),
        rrb.BlueprintPanel(state="collapsed"),
        rrb.SelectionPanel(state="collapsed"),
        rrb.TimePanel(state="collapsed", timeline="time"),
    )


class Recording:
    """Takes the records of one flight log, as they come, and sends them to a file or a viewer.

    Args:
        header: The header of the flight log.
        sink: Where Rerun sends the data: a ``FileSink`` or a ``GrpcSink``.
    """

    def __init__(self, header: Record, sink: Any) -> None:
        self._layout = layout = scene.layout_of(header)
        known = FilterSettings.model_fields.keys() & layout.settings.keys()
        self._settings = FilterSettings.model_construct(**{k: layout.settings[k] for k in known})
        self._colours = [_rgba(c) for c in scene.drone_colours(layout.settings["n_drones"])]
        self._origin = np.append(layout.path[0].round() * (abs(layout.path[0]).max() > _FAR), 0.0)
        self._causes: list[str] = []
        self._trails: list[Floats] = []
        self._time = 0.0
        self._stream = rr.RecordingStream("mrope", recording_id=uuid.uuid4())
        self._stream.set_sinks(sink)
        self._draw_layout(header)

    def _place(self, points: Any, heights: Any = 0.0) -> Floats:
        """Convert points (K, 2 or 3) to the scene's coordinates. 2D points get ``heights``."""
        points = np.array(points, dtype=np.float64)
        if points.shape[1] == 2:
            points = np.column_stack([points, np.broadcast_to(heights, len(points))])
        return points - self._origin

    def _stand(self, discs: Floats, bottoms: Any, tops: Any) -> Floats:
        """Return cylinders (K, 5) in the scene's coordinates, standing on discs (K, >= 3)."""
        heights = np.broadcast_to(np.column_stack([bottoms, tops]), (len(discs), 2))
        return np.hstack([discs[:, :2] - self._origin[:2], discs[:, 2:3], heights])

    def _draw_layout(self, header: Record) -> None:
        layout, altitude = self._layout, self._layout.settings["altitude"]
        trees = layout.cylinders()[: len(layout.obstacles.trees) - header.get("n_tracked", 0)]
        faces = [self._place(face) for prism in layout.prisms() for face in scene.faces_of(*prism)]
        fans = [face[[0, k, k + 1]] for face in faces for k in range(1, len(face) - 1)]
        ground = np.reshape(layout.arena, (2, 2)).T if layout.arena else layout.path
        ground = self._place(np.vstack([ground, layout.goals[:, :2]]))
        fixed = {
            "": rr.ViewCoordinates.RIGHT_HAND_Z_UP,
            "trees": _cylinders(self._stand(trees, *trees[:, 3:].T), scene.BARK),
            "polygons/edges": rr.LineStrips3D(
                [np.vstack([face, face[:1]]) for face in faces], colors=_rgba(GREY), radii=_LINE
            ),
        }
        if fans:
            look = _rgba(GREY, 0.15)
            fixed["polygons"] = rr.Mesh3D(vertex_positions=np.vstack(fans), albedo_factor=look)
        if layout.arena:
            box = ground[1] - ground[0] + (0.0, 0.0, layout.top)
            fixed["arena"] = rr.Boxes3D(
                mins=ground[:1], sizes=[box], colors=_rgba(GREY), fill_mode="majorwireframe"
            )
        if len(layout.goals):
            goals = self._place(layout.goals, altitude)
            fixed["goals"] = rr.Boxes3D(centers=goals, sizes=[[0.15] * 3], colors=self._colours)
        else:
            path = [self._place(layout.path)]
            fixed["path"] = rr.LineStrips3D(path, colors=_rgba(scene.TARGET), radii=_LINE)
        for name, thing in fixed.items():
            self._stream.log(f"world/{name}".rstrip("/"), thing, static=True)
        for name, (label, colour) in self._series().items():
            self._stream.log(name, rr.SeriesLines(names=label, colors=colour), static=True)
        about = ", ".join(f"{key} {header.get(key)}" for key in ("policy", "mode", "seed"))
        moved = f". The origin is at {self._origin.tolist()}" * bool(self._origin.any())
        self._at(0.0)
        self._stream.log("events", rr.TextLog(about + moved))
        middle = (ground.min(axis=0) + ground.max(axis=0)) / 2 + (0.0, 0.0, altitude / 2)
        self._stream.send_blueprint(_blueprint(middle, max(np.ptp(ground, axis=0).max(), 5.0)))

    def _series(self) -> dict[str, tuple[Any, Any]]:
        """Return the name and the colour of each plotted line, by its entity."""
        lines = {
            "clearance/drones": ("between drones", self._colours[0]),
            "clearance/obstacles": ("to obstacles", _rgba(WANTED)),
            "deviation/bodies": ("farthest body", self._colours[0]),
            "deviation/margin": ("margin", _rgba(CAUSE)),
        }
        walkers = {"clearance/walkers": ("to walkers", _rgba(GREY))}
        return lines | walkers if self._layout.settings.get("n_walkers") else lines

    def _at(self, time: float) -> None:
        self._time = time
        self._stream.set_time("time", duration=time)

    def _drones(self, step: Record) -> dict[str, Any]:
        """Return the bodies, their references with half of the gap round each, and the trails."""
        settings, layout, colours = self._settings, self._layout, self._colours
        bodies = self._place(step["positions"], step.get("altitudes", layout.settings["altitude"]))
        references = self._place(step["reference_positions"], layout.settings["altitude"])
        half = settings.drone_gap / 2 * np.array([1.0, 1.0, settings.downwash * layout.in_space])
        self._trails = [*self._trails[-30:], bodies]
        return {
            "bodies": rr.Points3D(bodies, radii=settings.drone_radius, colors=colours),
            "references": rr.Points3D(references, radii=0.02, colors=_rgba("white")),
            "gaps": rr.Ellipsoids3D(
                centers=references, half_sizes=[half], colors=colours, **_WIRES
            ),
            "trails": rr.LineStrips3D(np.stack(self._trails, axis=1), colors=colours, radii=_LINE),
        }

    def _ground(self, step: Record) -> dict[str, Any]:
        """Return the target with its ellipse, the walkers, and any bodies that a lab tracks."""
        layout, walkers = self._layout, scene.walkers_of(step)
        found: dict[str, Any] = {}
        if not len(layout.goals):
            place = self._place([step["target"]])
            found["target"] = rr.Points3D(place, radii=0.1, colors=_rgba(scene.TARGET))
        if step.get("ellipse") is not None:
            ring = self._place(
                scene.outline(np.array(step["ellipse"])), self._trails[-1][:, 2].mean()
            )
            found["ellipse"] = rr.LineStrips3D([ring], colors=_rgba(scene.ELLIPSE), radii=_LINE)
        if len(walkers):
            tops = walkers[:, 5] if layout.in_space else np.full(len(walkers), 1.8)
            people = self._stand(walkers[:, [0, 1, 4]], 0.0 * tops, tops)
            found["walkers"] = _cylinders(people, "#8090ff")
        if step.get("tracked"):
            found["tracked"] = _cylinders(
                self._stand(np.array(step["tracked"]), 0, layout.top), GREY
            )
        return found

    def _arrows(self, actions: Floats, step: Record) -> tuple[Floats, Floats]:
        """Return where each action's arrow starts, and its vector. Thrust is along the body's z."""
        bodies = self._trails[-1]
        if "attitudes" not in step:
            return bodies, np.pad(actions, ((0, 0), (0, 3 - actions.shape[1])))
        from scipy.spatial.transform import Rotation

        axes = Rotation.from_quat(step["attitudes"]).as_matrix()
        if self._layout.settings.get("action") == "rates":
            return bodies, axes[..., 2] * (1.0 + actions[:, :1]) / 2.0
        rotors = bodies[:, None] + self._settings.drone_radius * X_FRAME @ axes[..., :2].mT
        lifts = axes[:, None, :, 2] * (1.0 + actions[..., None]) / 2.0
        return rotors.reshape(-1, 3), lifts.reshape(-1, 3)

    def _interventions(self, step: Record) -> dict[str, Any]:
        """Return the wanted and the applied actions, and a line to each cause that has a place."""
        bodies = self._trails[-1]
        found: dict[str, Any] = {}
        for key, colour, width in _ACTIONS if step.get("actions") is not None else ():
            actions = np.nan_to_num(np.array(step[key], dtype=np.float64)).clip(-2.0, 2.0)
            origins, arrows = self._arrows(actions, step)
            found[key] = rr.Arrows3D(
                origins=origins, vectors=_ARROW * arrows, colors=_rgba(colour), radii=width
            )
        placed = [k for k, point in enumerate(step.get("cause_points", ())) if point is not None]
        found["causes"] = rr.LineStrips3D(
            [[bodies[k], step["cause_points"][k] - self._origin] for k in placed],
            labels=[step["causes"][k] for k in placed],
            show_labels=len(placed) <= 3,  # more would hide the drones
            colors=_rgba(CAUSE),
            radii=0.015,
        )
        return found

    def _add_step(self, step: Record) -> None:
        log = self._stream.log
        self._at(step["time"])
        for name, thing in (
            self._drones(step) | self._ground(step) | self._interventions(step)
        ).items():
            log(f"world/{name}", thing)
        between = step["drone_distance"]
        figures = {
            "clearance/drones": between and between - 2.0 * self._settings.drone_radius,
            "clearance/obstacles": step["tree_clearance"],
            "clearance/walkers": step.get("walker_clearance"),
            "deviation/bodies": np.max(np.array(step["deviations"], dtype=np.float64)),
            "deviation/margin": self._settings.tracking_margin,
        }
        for name in self._series():
            log(name, rr.Scalars(np.nan if figures[name] is None else figures[name]))
        causes = step.get("causes", [])
        for drone, (now, before) in enumerate(zip(causes, self._causes, strict=False)):
            if now not in (before, "none") and step["cause_points"][drone] is not None:
                log("events", rr.TextLog(f"drone {drone}, {now}", color=self._colours[drone]))
        self._causes = causes

    def add(self, kind: str, record: Record) -> None:
        """Take a ``"step"``, or an ``"event"``, which is shown at the time of the last step."""
        if kind == "step":
            self._add_step(record)
        elif kind == "event":
            self._stream.log("events", rr.TextLog(str(record.get("message")), level="WARN"))

    def play(self, log: FlightLog) -> None:
        """Take all the steps and events of a log."""
        for number, step in enumerate(log.steps, start=1):
            self.add("step", step)
            for event in log.events:
                if max(event.get("steps_before", 1), 1) == number:
                    self.add("event", event)

    def close(self, patience: float = 30.0) -> None:
        """Send the remaining data, waiting at most ``patience`` seconds, and disconnect."""
        self._stream.flush(timeout_sec=patience)
        self._stream.disconnect()


def save_recording(log: FlightLog, path: PathLike) -> None:
    """Write a flight log as an .rrd file, atomically."""
    with replacing(path) as draft:
        draft.touch()  # an unwritable place fails here, with the system's own words
        recording = Recording(log.header, rr.FileSink(draft))
        recording.play(log)
        recording.close()
