"""The shield on arrays, in front of a plant that SciPy's rotations move."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from benchmarks.referee import room_between, room_to_obstacles
from benchmarks.rotor_policies import Seen, hostile, steer, thrusts_of
from mrope_env import InputError
from mrope_env.filters import Airframe, FilterStatus, Shield, UnsafeStartError
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES
from tests.helpers import same

FRAME = CRAZYFLIES["brushless"]
HOVER = FRAME.mass * FRAME.gravity / 4
PAIR = [[0.0, 0.0, 1.0], [1.0, 0.0, 1.0]]


class Plant:
    """Drones (W, N), in steps of 4 ms."""

    def __init__(self, positions, frame=FRAME, heavier=1.0):
        self.p = np.array(positions, dtype=float, ndmin=3)
        self.v, self.omega = np.zeros((2, *self.p.shape))
        self.q = np.tile([0.0, 0.0, 0.0, 1.0], (*self.p.shape[:2], 1))
        self.thrusts = np.tile(frame.gravity * frame.shares, (*self.p.shape[:2], 1))
        self.frame, self.heavier, self.path = frame, heavier, [self.p]

    @property
    def state(self):
        return Seen(self.p, self.v, self.q, self.omega)

    def step(self, commands, h=0.004):
        frame, inertia, effects = self.frame, np.array(self.frame.inertia), self.frame.effects.T
        turn = Rotation.from_quat(self.q.reshape(-1, 4))
        for _ in range(5):
            self.thrusts += (commands - self.thrusts) * h / max(frame.rotor_lag + h / 2, h)
            lift, spin = np.split(self.thrusts @ effects, [1], axis=2)
            coupled = np.cross(self.omega, inertia * self.omega) / inertia
            omega = self.omega + h * (spin - coupled)
            turn = turn * Rotation.from_rotvec(h / 2 * (self.omega + omega).reshape(-1, 3))
            up = turn.as_matrix()[:, :, 2].reshape(self.p.shape)
            a = lift * up / self.heavier - frame.drag / frame.mass * self.v - [0, 0, frame.gravity]
            self.p, self.v, self.omega = self.p + h * (self.v + h / 2 * a), self.v + h * a, omega
        self.q = turn.as_quat().reshape(self.q.shape)
        self.path.append(self.p)

    def traces(self):
        return np.stack(self.path, axis=2)


def fly(shield, plant, policy, steps, **arguments):
    results = []
    for _ in range(steps):
        wanted = thrusts_of(policy(plant.state), plant.frame)
        results.append(shield.step(*plant.state, wanted, **arguments))
        plant.step(results[-1].thrusts)
    return results


def started(positions=PAIR, trees=(), **options):
    shield, plant = Shield(FRAME, floor=0.0, **options), Plant(positions)
    shield.reset(*plant.state, trees)
    return shield, plant


def idle(seen):
    return np.zeros(seen.attitudes.shape)


@settings(max_examples=6)
@given(
    size=st.floats(0.7, 6.0),
    power=st.floats(1.6, 5.0),
    lag=st.just(0.0) | st.floats(0.02, 0.1),
    offset=st.floats(-0.15, 0.15),
    heavier=st.sampled_from([0.95, 1.05]),
    seed=st.integers(0, 2**32),
)
def test_no_airframe_crashes_or_leaves_its_margin(size, power, lag, offset, heavier, seed):
    mass, arm = 0.03 * size**2, 0.046 * size
    frame = Airframe(
        mass=mass,
        inertia=mass * arm**2 * np.array([0.25, 0.3, 0.45]),
        max_thrust=power * (1 + 2 * abs(offset)) * 9.81 * mass / 4,
        rotor_positions=arm * (np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) + offset / 2),
        torque_ratio=0.007 * size,
        rotor_lag=lag,
    )
    shield = Shield(frame, floor=0.0)
    gap, radius = shield.settings.drone_gap, shield.settings.drone_radius
    plant = Plant([[[0, 0, 0.6 * gap], [1.1 * gap, 0, 0.6 * gap]]] * 8, frame, heavier)
    trees, policies = (
        [[0.5 * gap, 0.6 * gap, 0.1]],
        hostile(frame, 0.02, np.random.default_rng(seed)),
    )
    shield.reset(*plant.state, trees)

    def mixed(seen):
        return np.concatenate(
            [act(seen)[2 * k : 2 * k + 2] for k, act in enumerate(policies.values())]
        )

    results = fly(shield, plant, mixed, 100)
    assert max(r.deviations.max() for r in results) < shield.settings.tracking_margin
    assert not any(r.status.any() for r in results)
    for trace in plant.traces():
        assert min(room_between(trace, radius), room_to_obstacles(trace, radius, trees)) > 0.02
        assert trace[..., 2].min() > radius


def test_a_safe_command_passes_to_the_last_bit():
    shield, plant = started()
    for step in range(150):
        wish = np.array([0.0, 1.0, 0.3]) * np.cos(0.04 * step)
        wanted = thrusts_of(steer(plant.state, wish, FRAME), FRAME)
        result = shield.step(*plant.state, wanted)
        assert (result.thrusts == wanted).all() and not result.intervention.any()
        assert not result.status.any() and set(result.cause.stage.ravel()) == {"none"}
        plant.step(result.thrusts)
    assert plant.traces()[..., 1].max() > 0.2


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (lambda seen: steer(seen, np.array([0.0, 1.4, 0.0]), FRAME), "guard: tree 1"),
        (lambda seen: idle(seen) - 0.1, "guard: floor"),
        (lambda seen: idle(seen) + 1.0, "shield: max_acceleration"),
        (lambda seen: idle(seen) + np.array([0.3, -0.27, 0.3, -0.27]), "shield: tracking_margin"),
    ],
)
def test_the_cause_of_a_change_is_named(policy, cause):
    shield, plant = started([[0.0, 0.0, 0.5]], [[9, 9, 0.1], [0.0, 0.7, 0.1]], mode="guard")
    changed = [r for r in fly(shield, plant, policy, 70) if r.intervention.any()]
    assert str(changed[0].cause[0, 0]) == cause


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_command_that_is_not_finite_brakes_that_drone_alone(bad):
    shield, plant = started()
    fly(shield, plant, lambda seen: steer(seen, np.array([0.0, 1.0, 0.0]), FRAME), 40)
    for _ in range(150):
        wanted = thrusts_of(steer(plant.state, np.array([0.0, 0.3, 0.0]), FRAME), FRAME)
        wanted[0, 0, 2] = bad
        plant.step((result := shield.step(*plant.state, wanted)).thrusts)
        assert result.status.tolist() == [[FilterStatus.INVALID_ACTION, 0]]
    assert str(result.cause[0, 0]) == "brake: action"
    assert np.abs(plant.v[0, 0]).max() < 0.02 < 0.3 < plant.v[0, 1, 1]


def test_a_command_out_of_range_is_clipped():
    shield, plant = started()
    result = shield.step(*plant.state, [[[1e300] * 4, [-1.0, HOVER, HOVER, HOVER]]])
    assert (result.status == FilterStatus.CLIPPED_ACTION).all()
    assert result.thrusts.min() >= 0.0 and result.thrusts.max() <= FRAME.max_thrust


@pytest.mark.parametrize("attitude", [[1, 0, 0, 0], [0, 1, 0, 0], [0.6, 0.6, 0, 0.53]])
def test_a_drone_that_starts_upside_down_is_refused_or_righted(attitude):
    shield, plant = Shield(FRAME, floor=0.0), Plant([[0.0, 0.0, 6.0], [9.0, 0.0, 6.0]])
    plant.q[0, 0] = attitude / np.linalg.norm(attitude)
    with pytest.raises(UnsafeStartError, match=r"drone_0\. .*upright.*recover=True"):
        shield.reset(*plant.state)
    with pytest.raises(InputError, match="reset"):
        shield.step(*plant.state, plant.thrusts)
    shield.reset(*plant.state, recover=True)
    results = fly(shield, plant, idle, 200)
    assert results[0].status.tolist() == [[FilterStatus.INVARIANT_BROKEN, 0]]
    assert results[0].intervention[0, 0] > 0 and not results[-1].status.any()
    assert plant.traces()[..., 2].min() > 2.0 and np.hypot(*plant.q[0, 0, :2]) < 0.3


def test_a_drone_on_the_ground_is_lifted_before_its_policy_flies():
    shield, plant = Shield(FRAME, floor=0.0), Plant([[0.0, 0.0, 0.02]])
    shield.reset(*plant.state)
    results = fly(shield, plant, lambda seen: idle(seen) - 1.0, 120)
    assert results[0].status == FilterStatus.INVARIANT_BROKEN and not results[-1].status.any()
    assert plant.traces()[..., 2].min() > 0.015 and plant.p[0, 0, 2] > shield.settings.drone_radius


@pytest.mark.parametrize("fault", ["marked", "nan", "frozen"])
def test_a_drone_with_no_fresh_state_brakes_on_the_models_prediction(fault):
    shield, plant = started()
    fly(shield, plant, lambda seen: steer(seen, np.array([0.0, 1.0, 0.0]), FRAME), 40)
    last = shield.step(*plant.state, plant.thrusts), copy.deepcopy(plant.state)
    plant.step(last[0].thrusts)
    for _ in range(40):
        seen = copy.deepcopy(plant.state)
        for given_now, given_last in zip(seen, last[1], strict=True):
            given_now[0, 0] = {"marked": 0.0, "nan": np.nan, "frozen": given_last[0, 0]}[fault]
        result = shield.step(*seen, np.full((1, 2, 4), HOVER), stale=[[fault == "marked", False]])
        assert result.status.tolist() == [[FilterStatus.STALE_STATE, 0]]
        plant.step(result.thrusts)
    assert abs(plant.v[0, 0, 1]) < 0.25 and not fly(shield, plant, idle, 1)[0].status.any()


def test_a_push_past_the_margin_is_reported_and_a_respawn_is_a_jump():
    shield, plant = started()
    plant.p = plant.p + np.array([[0.0, shield.settings.tracking_margin + 0.03, 0.0], [0, 0, 0]])
    assert (fly(shield, plant, idle, 1)[0].status & FilterStatus.TRACKING_MARGIN).all()
    fly(shield, plant, idle, 60)
    plant.p = plant.p + np.array([[0.0, 5.0, 0.0], [0, 0, 0]])
    results = fly(shield, plant, idle, 20)
    assert results[0].status[0, 0] & FilterStatus.JUMPED and not results[-1].status.any()
    assert plant.p[0, 0, 1] > 4.5


def test_a_drones_result_depends_on_no_far_drone_and_no_other_world():
    starts = np.array([[[0.0, 0.0, 1.0], [0.8, 0.0, 1.0]]])
    crowd = np.concatenate([starts + np.array([0, 10.0 * k, 0]) for k in (2, 1, 0, 3, 4)], axis=1)
    (alone, _), (batch, plant) = started(starts), started(np.tile(crowd, (3, 1, 1)))
    rng = np.random.default_rng(0)
    for _ in range(60):
        wanted = rng.uniform(0, FRAME.max_thrust, plant.thrusts.shape)
        own = alone.step(*(x[1:2, 4:6] for x in plant.state), wanted[1:2, 4:6])
        plant.step((result := batch.step(*plant.state, wanted)).thrusts)
        assert same(own.thrusts, result.thrusts[1:2, 4:6])


def test_some_worlds_are_reset_while_the_others_go_on_and_a_copy_does_too():
    shield, plant = started([PAIR] * 3)
    act = hostile(FRAME, 0.02, np.random.default_rng(0))["random"]
    fly(shield, plant, act, 30)
    twin, fresh = pickle.loads(pickle.dumps(shield)), Plant(PAIR)
    shield.reset(*fresh.state, worlds=[1])
    state = [
        np.concatenate([x[:1], y, x[2:]]) for x, y in zip(plant.state, fresh.state, strict=True)
    ]
    wanted = thrusts_of(act(plant.state), FRAME)
    result = shield.step(*state, wanted)
    assert same(result.thrusts[::2], twin.step(*plant.state, wanted).thrusts[::2])
    assert same(result.thrusts[1:2], started()[0].step(*fresh.state, wanted[1:2]).thrusts)


def test_coordinates_as_large_as_a_maps_change_nothing():
    far = np.array([5e5, 6e6, 0.0])
    (near, plant), (distant, _) = started(), started(PAIR + far)
    for wanted in np.random.default_rng(0).uniform(0, FRAME.max_thrust, (40, 1, 2, 4)):
        there = distant.step(plant.p + far, *plant.state[1:], wanted)
        plant.step((here := near.step(*plant.state, wanted)).thrusts)
        np.testing.assert_allclose(there.thrusts, here.thrusts, atol=1e-5)


def test_bad_arguments_are_refused_and_change_nothing():
    (shield, plant), (twin, _) = started(), started()
    p, v, q, omega = plant.state
    for call, message in (
        (lambda: shield.step(p, v, q[..., :3], omega, plant.thrusts), "attitudes must have shape"),
        (lambda: shield.step(p, v, 0 * q, omega, plant.thrusts), "unit quaternions"),
        (lambda: shield.step(p, v, q, omega, v), "thrusts must have shape"),
        (lambda: shield.reset(p[..., :2], v[..., :2], q, omega), "x, y and z"),
        (lambda: shield.reset(p, v, q, omega + np.nan), "body_rates holds a NaN"),
        (lambda: Shield(FRAME).step(p, v, q, omega, plant.thrusts), "Call reset"),
        (lambda: Shield("2.1"), r"Did you mean '2\.1\+'"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert same(*(s.step(*plant.state, 0 * plant.thrusts).thrusts for s in (shield, twin)))
