"""One feeder as the store describes it, compiled."""

from collections.abc import Iterable
from typing import Any

from feedertwin.api import enums
from feedertwin.api.model import from_message
from feedertwin.api.telemetry import position
from feedertwin.api.v1.telemetry_pb2 import Setting
from feedertwin.api.v1.topology_service_pb2 import Limits
from feedertwin.monitoring.estimate import Estimate
from feedertwin.monitoring.estimator import Estimator
from feedertwin.network.network import Network
from feedertwin_services.engine.telemetry import Selection, Telemetry
from feedertwin_services.runtime.checks import check_settings, demand_of
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.configs import Config

_LIGHT = "created", "feeder", "model_revision", "demand_revision", "points_revision"
_HEAVY = "model", "demand", "points"


class Twin:
    """Use `follow` to get one: a change of name or of a switch keeps what was compiled, and the last solution."""

    def __init__(self, config: Config, settings: Settings) -> None:
        self._key, self.feeder = _key(config), config.feeder
        model = from_message(config.model)
        self.demand = demand_of(config, model)
        self.estimator = Estimator(model, demand=self.demand, **self.options)
        self.telemetry = Telemetry(self.network, config.points.points, settings.reading_max_age_s)
        # It changes whenever the rows of the tables may.
        self.layout = "-".join(map(str, self._key[:3]))

    @classmethod
    def follow(cls, twin: "Twin | None", config: Config, settings: Settings) -> "Twin":
        if twin is None or twin._key != _key(config):
            return cls(config, settings)
        twin.feeder = config.feeder
        return twin

    @staticmethod
    def read(twin: "Twin | None", store: Store, feeder_id: str) -> Config:
        """As much as `follow` will need."""
        if twin is not None and twin._key == _key(config := store.configs.read(feeder_id, *_LIGHT)):
            return config
        return store.configs.read(feeder_id, *_LIGHT, *_HEAVY)

    @property
    def options(self) -> dict[str, Any]:
        """The estimator's arguments."""
        given = self.feeder.options
        numbers = ("load_sigma", "common_sigma", "false_alarm_rate")
        options: dict[str, Any] = {field.name: value for field, value in given.ListFields() if field.name in numbers}
        limits = enums.words(Limits.DESCRIPTOR).get(given.limits, "ansi")
        return options | {"pseudo": not given.no_pseudo, "robust": given.robust, "limits": limits}

    @property
    def network(self) -> Network:
        return self.estimator._network

    def select(self, records: bytes) -> Selection | None:
        if not records:
            return None
        return self.telemetry.select(records, self.feeder.settings, simulated=self.feeder.options.simulated)

    def positions(self, selection: Selection | None) -> dict[str, float]:
        """The live taps and statuses, as the library takes them."""
        settings = self.feeder.settings if selection is None else selection.settings.values()
        return {setting.element: position(setting) or 0.0 for setting in settings}

    def changed(self, positions: dict[str, float], changes: Iterable[Setting], field: str) -> dict[str, float]:
        wanted = {name: position(setting) for name, setting in check_settings(self.network, changes, field).items()}
        return {element: value for element, value in (positions | wanted).items() if value is not None}

    def estimate(self, selection: Selection) -> Estimate:
        self.estimator.settings = self.positions(selection)
        return self.estimator.estimate(selection.scan)


def _key(config: Config) -> tuple[object, ...]:
    options = config.feeder.options
    options.ClearField("simulated")
    options.ClearField("stale_after_seconds")
    revisions = config.number("model_revision"), config.number("demand_revision")
    return *revisions, options.limits, config.number("points_revision"), options
