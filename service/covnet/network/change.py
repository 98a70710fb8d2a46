"""A change to a running network: the body of a PATCH, and the command that it becomes."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, create_model

from covnet import limits
from covnet.network.commands import Reconfigure
from covnet.network.settings import (
    RoundNumber,
    Sensor,
    SensorId,
    Sensors,
    SettingError,
    Settings,
    StrictModel,
    refuse_repeats,
)

FIXED = {
    "mean": "the stored sums are taken about it",
    "period_seconds": "it says what time each stored round stands for",
    "start_time": "it says what time each stored round stands for",
    "seed": "nodes with an older plan would follow another schedule",
}
"""The settings that cannot change, each with the reason."""

_Ids = Annotated[list[SensorId], Field(max_length=limits.MAX_SENSORS)]


def _optional_fields(model: type[StrictModel], left_out: set[str]) -> type[StrictModel]:
    """A model with the same fields and limits, in which each may be left out or be null."""
    fields: dict[str, Any] = {
        name: (field.rebuild_annotation() | None, Field(None, description=field.description))
        for name, field in model.model_fields.items()
        if name not in left_out
    }
    return create_model(f"Some{model.__name__}", __base__=StrictModel, **fields)


if TYPE_CHECKING:
    _SomeSettings = StrictModel
    _SomeSensor = StrictModel
else:
    _SomeSettings = _optional_fields(Settings, {"sensors", *FIXED})
    _SomeSensor = _optional_fields(Sensor, {"id"})


class SensorUpdate(_SomeSensor):
    """The fields of one sensor that are to change. Null restores a field's default."""

    id: SensorId


class Change(_SomeSettings):
    """Settings to change, where null restores the default, and repairs to make."""

    add_sensors: Sensors = Field(default=[], description="Adding a retired sensor's id brings it back.")
    retire_sensors: _Ids = Field(default=[], description="They keep their place and their history.")
    update_sensors: Annotated[list[SensorUpdate], Field(max_length=limits.MAX_SENSORS)] = Field(default=[])
    reset_sensors: _Ids = Field(default=[], description="Sensors whose past every estimator is to forget.")
    next_round: RoundNumber | None = Field(
        default=None, description="Go on from this round, after a wrong clock or a restarted counter."
    )

    def command(self, settings: Settings, version: int) -> Reconfigure:
        """The command that makes this change. `version` is the one that the new settings will have."""
        changed = self.applied_to(settings)
        for name in self.reset_sensors:
            _require_known("reset_sensors", name, changed.index)
        reset = sorted({changed.index[name] for name in self.reset_sensors})
        return Reconfigure(settings=changed, version=version, reset=reset, next_round=self.next_round)

    def applied_to(self, settings: Settings) -> Settings:
        """New settings in which every sensor keeps its place."""
        given = self.model_dump(include=set(Settings.model_fields), exclude_unset=True)
        if given.get("budget", 0) is None and given.get("policy", settings.policy) != "listen":
            del given["budget"]  # it has no default to go back to
        if "policy" in given:  # the default of round_to follows the policy, but the rounds must not move
            given = {"round_to": settings.rounding} | given
        return Settings.model_validate(
            _updated(settings.model_dump(exclude={"sensors"}), given | {"sensors": self._sensors(settings)})
        )

    def _sensors(self, settings: Settings) -> list[Sensor]:
        refuse_repeats("add_sensors", [sensor.id for sensor in self.add_sensors])
        refuse_repeats("update_sensors", [update.id for update in self.update_sensors])
        sensors = {sensor.id: sensor for sensor in settings.sensors}
        for sensor in self.add_sensors:
            known = sensors.get(sensor.id)
            if known is not None and not known.retired:
                message = f"{sensor.id!r} is in the network already; leave it out, or use `update_sensors`"
                raise SettingError("add_sensors", message)
            earlier = known.model_dump(exclude={"retired"}) if known else {}
            sensors[sensor.id] = Sensor.model_validate(earlier | sensor.model_dump(exclude_unset=True))
        for update in self.update_sensors:
            _require_known("update_sensors", update.id, sensors)
            fields = _updated(sensors[update.id].model_dump(), update.model_dump(exclude_unset=True))
            sensors[update.id] = Sensor.model_validate(fields)
        for name in self.retire_sensors:
            _require_known("retire_sensors", name, sensors)
            sensors[name] = sensors[name].model_copy(update={"retired": True})
        return list(sensors.values())


def _updated(fields: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The fields with the changes made. A null is left out, so that its default applies."""
    return {name: value for name, value in (fields | changes).items() if value is not None}


def _require_known(field: str, name: str, sensors: dict[str, Any]) -> None:
    if name not in sensors:
        raise SettingError(field, f"there is no sensor {name!r}; use an id from `sensors`")
