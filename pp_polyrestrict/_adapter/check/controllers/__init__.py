"""The net's controllers, as far as their objects and the tables alone show them."""

from .elements import by_element
from .kinds import copy_as
from .listing import Controllers, controllers_in_service, read_controllers
from .plants import Followers, followers_of
from .q_models import read_q_model
from .taps import TapControl

__all__ = [
    "Controllers",
    "Followers",
    "TapControl",
    "by_element",
    "controllers_in_service",
    "copy_as",
    "followers_of",
    "read_controllers",
    "read_q_model",
]
