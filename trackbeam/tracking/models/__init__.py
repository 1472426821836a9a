"""The models that filter a block of tracks. The step does the bookkeeping round them."""

from trackbeam.config import Config, Radar
from trackbeam.schema.measurements import TrackKind
from trackbeam.tracking.models.interface import Model
from trackbeam.tracking.models.one_sensor import OneSensor

_OF_ONE_SENSOR = (TrackKind.PLOTS, TrackKind.FIXES, TrackKind.FIXES_ON_EARTH)


def model_for(kind: TrackKind, config: Config, radar: Radar) -> Model:
    """The other two are imported only when needed, so a radar's job does not wait for them."""
    if config.model is not None:
        from trackbeam.tracking.models.users import UsersModel

        return UsersModel(config)
    if kind in _OF_ONE_SENSOR:
        return OneSensor(kind, config, radar)
    from trackbeam.tracking.models.several_sensors import SeveralSensors

    return SeveralSensors(kind, config, radar)
