"""The settings of a scenario, in small groups that ``Config`` joins under flat keywords."""

from mrope_env.config.scenario import Config, config_from_keywords, make_config
from mrope_env.config.tables import Randomization, RewardWeights, TrackerSettings

__all__ = [
    "Config",
    "Randomization",
    "RewardWeights",
    "TrackerSettings",
    "config_from_keywords",
    "make_config",
]
