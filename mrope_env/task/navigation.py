"""Judging drones that each fly to a goal of their own."""

from mrope_env.filters.core.jit import Floats, kernel
from mrope_env.filters.core.vectors import at, norm, sub
from mrope_env.task.outcome import Outcome, Rules
from mrope_env.task.reward import goal_reward


@kernel
def judge_trips(
    worlds: tuple[int, int], trace: Floats, goals: Floats, rules: Rules, out: Outcome
) -> None:
    """Replace the rewards, the tracking error and the success of a range of judged worlds.

    Args:
        worlds: The range.
        trace: (W, N, S + 1, 2) true positions through the step (m).
        goals: (W, N, >= 1, 2) (m).
        rules: The constants.
        out: Changed in place. A world succeeds while every drone is at its goal.
    """
    for world in range(worlds[0], worlds[1]):
        distances, total, farthest = out.target_distances[world], 0.0, 0.0
        for drone in range(len(distances)):
            before = norm(sub(at(trace[world, drone], 0), at(goals[world, drone], 0)))
            approach = (before - distances[drone]) / rules.limits.dt
            out.rewards[world, drone] = goal_reward(distances[drone], approach, rules.reward)
            total, farthest = total + distances[drone], max(farthest, distances[drone])
        out.tracking_errors[world] = total / len(distances)
        out.succeeding[world] = farthest <= rules.reward.goal_radius and not out.terminated[world]
