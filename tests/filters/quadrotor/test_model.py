"""The shield's model against SciPy's integrator, and the set in which a body counts as settled."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import mrope_env
from mrope_env import InputError
from mrope_env.filters import Airframe, Shield
from mrope_env.filters.quadrotor.airframe import CRAZYFLIES
from mrope_env.filters.quadrotor.margin import plan_of
from mrope_env.filters.quadrotor.tuning import chains_of

PLAIN = dict(CRAZYFLIES["2.1+"])


def newton_euler(frame, mass, commands):
    """The equations of motion, with a rotation matrix and each rotor's own force."""
    places, inertia = np.c_[frame.rotors, np.zeros(4)], np.array(frame.inertia)

    def slope(_, x):
        v, turn, omega, thrusts = x[3:6], x[6:15].reshape(3, 3), x[15:18], x[18:]
        torque = np.cross(places, np.outer(thrusts, [0, 0, 1])).sum(axis=0)
        torque[2] += frame.torque_ratio * thrusts @ frame.torque_signs
        a = turn[:, 2] * thrusts.sum() / mass - frame.drag / frame.mass * v - [0, 0, frame.gravity]
        spin = (torque - np.cross(omega, inertia * omega)) / inertia
        lag = (commands - thrusts) / frame.rotor_lag
        return np.r_[v, a, np.cross(turn, omega).ravel(), spin, lag]

    return slope


@pytest.mark.parametrize("airframe", CRAZYFLIES)
def test_a_tumbling_body_moves_as_scipy_integrates_it(airframe):
    scene = {"n_drones": 1, "n_trees": 0, "altitude": 20, "mass_error": 0.05}
    env = mrope_env.vector_env(1, None, action="motors", airframe=airframe, **scene)
    frame, rng = CRAZYFLIES[airframe], np.random.default_rng(0)
    hover = frame.mass * frame.gravity / 4
    env.reset(seed=0)
    x = np.r_[env.snapshot().positions[0], np.zeros(3), np.eye(3).ravel(), np.zeros(3), [hover] * 4]
    for actions in rng.uniform(-1, 1, (8, 4)).repeat(5, axis=0):
        env.step(actions[None, None])
        commands = np.interp(actions, [-1, 0, 1], [0, hover, frame.max_thrust])
        x = solve_ivp(newton_euler(frame, 1.05 * frame.mass, commands), (0, 0.02), x, rtol=1e-9).y[
            :, -1
        ]
    flown = env.snapshot()
    turn = (
        Rotation.from_quat(flown.attitudes[0]) * Rotation.from_matrix(x[6:15].reshape(3, 3)).inv()
    )
    assert np.abs(x[15:18]).max() > 10 and turn.magnitude() < 0.01
    np.testing.assert_allclose(flown.positions[0], x[:3], atol=2e-3)
    np.testing.assert_allclose(flown.body_rates[0], x[15:18], atol=0.005 * np.linalg.norm(x[15:18]))


@settings(max_examples=25)
@given(
    size=st.floats(0.5, 12.0),
    power=st.floats(1.6, 8.0),
    lag=st.just(0.0) | st.floats(0.005, 0.13),
    dt=st.floats(0.002, 0.05),
)
def test_the_linear_loop_of_any_airframe_never_leaves_its_settled_set(size, power, lag, dt):
    mass = 0.03 * size**2
    frame = Airframe(
        mass=mass,
        inertia=mass * (0.046 * size) ** 2 * np.array([0.25, 0.3, 0.45]),
        max_thrust=power * 9.81 * mass / 4,
        arm=0.046 * size,
        torque_ratio=0.007 * size,
        rotor_lag=lag,
    )
    shield = Shield(frame, dt)
    limits, margin = shield.settings.limits(3), shield.settings.tracking_margin
    plan = plan_of(shield._craft, limits, margin)
    for chain, shape in zip(
        chains_of(frame, dt), (plan.level, plan.vertical, plan.yaw), strict=True
    ):
        to_state = np.linalg.inv(shape.factor)
        assert np.linalg.norm(shape.factor @ chain.closed @ to_state, 2) < 1.0 + 1e-6
        assert np.linalg.norm(chain.k @ to_state) < 0.51 * chain.authority
        assert shape is plan.yaw or np.linalg.norm(to_state[0]) < plan.strict.radius < margin


def test_the_margin_grows_with_each_thing_that_it_follows_from():
    def margin(airframe=CRAZYFLIES["brushless"], **changes):
        return Shield(airframe, **changes).settings.tracking_margin

    wider = [
        margin(CRAZYFLIES["2.1+"]),
        margin(dt=0.05),
        margin(max_acceleration=3.0),
        margin(mass_error=0.1),
        margin(disturbance=0.5),
        margin(position_noise=0.005),
        margin(velocity_noise=0.02),
        margin(attitude_noise=0.01),
        margin(rate_noise=0.2),
    ]
    assert margin(mass_error=0.0) < margin() < min(wider)
    assert margin(tracking_margin=0.5) == 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_thrust": 0.07}, "too weak to hover.*0.078 N"),
        ({"mass": 31.8}, "too weak to hover.*SI units"),
        ({"arm": None}, "either arm"),
        ({"torque_signs": (1, 1, -1, -1)}, "must alternate"),
        ({"arm": None, "rotor_positions": [[1, 1], [2, 1], [2, 2], [1, 2]]}, "must surround"),
        ({"arm": None, "rotor_positions": [[0, 0]] * 4}, "must surround"),
        ({"inertia": (1e-5, 1e-5, float("nan"))}, "inertia"),
        ({"rotor_lags": 0.1}, "Did you mean 'rotor_lag'"),
    ],
)
def test_an_airframe_that_cannot_fly_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Airframe(**PLAIN | changes)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"dt": 0.1}, "10 Hz is too low"),
        ({"max_thrust": 0.085}, {}, "too weak.*Lower max_acceleration"),
        ({}, {"max_acceleration": 5.0}, "too weak"),
        ({"inertia": (16.8, 16.8, 29.8)}, {}, "SI units"),
        ({}, {"tracking_margin": 0.05}, "no room to brake"),
        ({}, {"rate_noise": 1.0}, "Filter the measurements"),
        ({}, {"mode": "paper"}, "avoid, guard"),
        ({}, {"mass_eror": 0.1}, "Did you mean 'mass_error'"),
    ],
)
def test_what_cannot_be_shielded_is_refused(changes, options, message):
    with pytest.raises(InputError, match=message):
        Shield(Airframe(**PLAIN | changes), **options)
