"""All that the platform keeps, in Redis or Valkey 7 or later. Values are protobuf, numbers or text; never pickle."""

from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store.configs import Configs
from feedertwin_services.runtime.store.connection import Connection
from feedertwin_services.runtime.store.events import Events
from feedertwin_services.runtime.store.readings import Readings
from feedertwin_services.runtime.store.results import Results
from feedertwin_services.runtime.store.roster import RENEWAL_TIMEOUT_S, Roster
from feedertwin_services.runtime.store.studies import Studies


class Store:
    """It connects when first used, connects again after any failure, and may be shared between threads."""

    def __init__(self, settings: Settings) -> None:
        self.connection = connection = Connection(settings)
        self.configs = Configs(connection, settings)
        self.readings = Readings(connection)
        self.results = Results(connection, settings)
        self.events = Events(connection)
        self.roster = Roster(connection, Connection(settings, RENEWAL_TIMEOUT_S))
        self.studies = Studies(connection)
