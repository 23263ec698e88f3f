"""SafeAviary round the real aviaries, judged by PyBullet's own contacts."""

from contextlib import closing

import gymnasium
import numpy as np
import pytest

from benchmarks.aviaries import attack, aviary, bullet, enums, fly, round_the_ring, swap
from mrope_env import InputError
from mrope_env.config.rotors import AVIARY_DRONE
from mrope_env.filters import SafeAviary
from tests.helpers import long

SLOW = {"num_drones": 2, "ctrl_freq": 30}
CASES = {
    "hover": ("HoverAviary", {}),
    "multi-hover": ("MultiHoverAviary", {}),
    "control at 240 Hz": ("CtrlAviary", {}),
    **{model.name: ("CtrlAviary", SLOW | {"drone_model": model}) for model in enums.DroneModel},
    "ground effect": ("CtrlAviary", SLOW | {"physics": enums.Physics.PYB_GND}),
    "drag": ("CtrlAviary", SLOW | {"physics": enums.Physics.PYB_DRAG}),
}
BRIEF = [(case, 2.5) for case in ("multi-hover", "control at 240 Hz", "RACE", "CF2P")]
WHOLE = [pytest.param(case, 8.0, marks=pytest.mark.long) for case in CASES]


@pytest.mark.parametrize(("case", "seconds"), BRIEF + WHOLE)
def test_hostile_policies_crash_bare_and_never_shielded(case, seconds):
    name, arguments = CASES[case]
    with closing(SafeAviary(aviary(name, **arguments))) as safe:
        flights = attack(safe, safe, seconds / (1 + 1.5 * ("240" in case)), 0)
        assert sum(flight.crashed for flight in attack(safe, safe.unwrapped, seconds, 0)) >= 2
    assert not any(flight.crashed or flight.alarms for flight in flights)
    assert max(flight.deviation for flight in flights) < safe.shield.settings.tracking_margin


@pytest.mark.parametrize("seed", [0, *long(1, 2, 3)])
def test_the_advice_for_downwash_holds(seed):
    starts = np.array([[0.0, 0.0, 1.0], [1.2, 0.0, 1.1], [0.0, 1.2, 1.2]])
    stock = aviary(
        "CtrlAviary", num_drones=3, initial_xyzs=starts, ctrl_freq=30, physics=enums.Physics.PYB_DW
    )
    with pytest.warns(UserWarning, match=r"safety_margin=0\.6.*different heights and 1\.2 m"):
        safe = SafeAviary(stock, safety_margin=0.6)
    with closing(safe):
        flights = attack(safe, safe, 8.0 if seed else 2.0, seed)
    assert not any(flight.crashed for flight in flights)
    assert max(flight.deviation for flight in flights) < safe.shield.settings.tracking_margin


@pytest.mark.parametrize("model", ["cf2x", "cf2p", "racer"])
def test_the_librarys_own_dynamics_are_read_with_their_own_signs(model):
    stock = aviary(
        "CtrlAviary", **SLOW, drone_model=enums.DroneModel(model), physics=enums.Physics.DYN
    )
    before = bullet.getBasePositionAndOrientation(stock.DRONE_IDS[0], stock.CLIENT)
    with closing(SafeAviary(stock)) as safe:
        assert bullet.getBasePositionAndOrientation(stock.DRONE_IDS[0], stock.CLIENT) == before
        worst = max(flight.deviation for flight in attack(safe, safe, 2.0, 0))
    assert 0.05 < worst < safe.shield.settings.tracking_margin


@pytest.mark.parametrize("kind", [*enums.ActionType, "VelocityAviary"], ids=str)
def test_every_action_type_is_shielded_and_survives_nan(kind):
    velocity = kind == "VelocityAviary"
    stock = (
        aviary(kind, num_drones=2, ctrl_freq=48)
        if velocity
        else aviary("MultiHoverAviary", act=kind)
    )
    with closing(SafeAviary(stock)) as env:
        assert (env.action_space, env.observation_space) == (
            stock.action_space,
            stock.observation_space,
        )
        down = np.full(env.action_space.shape, -1.0, dtype=np.float32)
        assert fly(stock, lambda _: down, 3.0).crashed and not fly(env, lambda _: down, 3.0).crashed
        observation, *_, info = env.step(down * [[1.0], [np.nan]])
        assert info["filter_status"] == ("ok", "invalid_action") and np.isfinite(observation).all()
        assert np.isfinite(env.step(down)[4]["applied_rpm"]).all()
        assert "_preprocessAction" not in vars(stock)


@pytest.mark.parametrize("rate", [30, *long(48, 240)])
def test_the_librarys_pid_passes_untouched_and_gets_through_a_swap(rate):
    lap = round_the_ring(rate, 0.75, seconds=4.0)
    assert lap.untouched >= 0.99 * lap.steps and not lap.crashed
    arrived, flight = swap(rate, 0)
    assert arrived == 6 and not flight.crashed and swap(rate, 0, False, 3.0)[1].crashed


def test_an_untouched_flight_is_the_bare_one_and_needs_no_reset():
    bare, stock = (aviary("CtrlAviary", initial_xyzs=np.array([[0, 0, 1.0]])) for _ in range(2))
    with closing(bare), closing(SafeAviary(stock)) as env:
        for speeds in bare.HOVER_RPM * np.random.default_rng(0).uniform(0.99, 1.01, (30, 1, 4)):
            observation, *_, info = env.step(speeds)
            assert (observation == bare.step(speeds)[0]).all()
            assert (info["applied_rpm"] == speeds).all() and info["filter_cause"] == ("none",)


def test_a_learning_aviary_is_not_cut_short_by_its_tilt():
    with closing(SafeAviary(stock := aviary("HoverAviary"))) as env:
        tilts = []
        for action in np.random.default_rng(0).choice([-1.0, 1.0], (20, 1, 4)).repeat(10, axis=0):
            env.step(action)
            tilts.append(np.abs(stock.rpy[0, :2]).max())
    assert 0.25 < max(tilts) < 0.4


def test_a_wrapper_inside_cannot_undo_the_shield():
    stock = aviary("CtrlAviary", ctrl_freq=30)
    with closing(
        SafeAviary(gymnasium.wrappers.TransformAction(stock, lambda a: 0 * a, None))
    ) as env:
        assert not fly(env, lambda _: np.full((1, 4), stock.HOVER_RPM), 2.0).crashed


def test_bodies_in_the_aviary_are_obstacles():
    stock = aviary(
        "CtrlAviary", ctrl_freq=30, initial_xyzs=np.array([[0, 0.5, 0.5]]), obstacles=True
    )
    at_the_sphere = stock.HOVER_RPM * np.array([[1.002, 1.002, 0.998, 0.998]])
    with closing(SafeAviary(stock, mode="guard")) as env:
        env.reset()
        with pytest.warns(UserWarning, match="surround the drones"):
            causes = {env.step(at_the_sphere)[4]["filter_cause"][0] for _ in range(120)}
        assert not stock.touches and 0.9 < stock.pos[0, 1] < 1.5
        assert any(cause.startswith("guard: polygon") for cause in causes)


def test_a_start_upside_down_is_reported_and_righted():
    pose = {"initial_xyzs": np.array([[0, 0, 4.0]]), "initial_rpys": np.array([[np.pi, 0, 0]])}
    with closing(SafeAviary(stock := aviary("HoverAviary", **pose))) as env:
        statuses = [env.step(np.zeros((1, 4)))[4]["filter_status"][0] for _ in range(90)]
        assert (statuses[0], statuses[-1], stock.touches) == ("invariant_broken", "ok", 0)


def test_what_cannot_be_shielded_says_so():
    with pytest.raises(InputError, match="wraps an aviary"):
        SafeAviary(gymnasium.make("CartPole-v1"))
    with (
        closing(aviary("CtrlAviary", ctrl_freq=10)) as slow,
        pytest.raises(InputError, match="10 Hz"),
    ):
        SafeAviary(slow)
    with closing(aviary("CtrlAviary", **SLOW, physics=enums.Physics.PYB_DW)) as windy:
        with pytest.warns(UserWarning, match="downwash has no bound"):
            env = SafeAviary(windy)
        windy.USE_GUI_RPM = True
        with pytest.raises(InputError, match="sliders"):
            env.step(np.zeros((2, 4)))
        assert windy.step_counter == 0


def test_our_pybullet_physics_describes_the_same_drone():
    with closing(SafeAviary(aviary("CtrlAviary"))) as env:
        read = env.shield.airframe
    np.testing.assert_allclose(AVIARY_DRONE.effects, read.effects, rtol=0.003)
    assert (AVIARY_DRONE.max_lift, AVIARY_DRONE.drag) == pytest.approx((read.max_lift, read.drag))


def test_stable_baselines3_trains_through_it():
    from stable_baselines3 import PPO

    stock = aviary("MultiHoverAviary")
    with closing(SafeAviary(stock)) as env:
        model = PPO("MlpPolicy", env, n_steps=128, n_epochs=1, seed=0).learn(256)
    assert model.num_timesteps == 256 and not stock.touches
