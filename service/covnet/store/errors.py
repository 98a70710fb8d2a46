"""What can go wrong between covnet and Redis."""


class StoreError(Exception):
    """The base of the store's errors. Each message is fit to show to a user."""


class Unavailable(StoreError):
    """Redis does not answer, or refuses to write. Worth retrying."""


class NoSuchNetwork(StoreError):
    """The network was never made, was deleted, or was lost by Redis."""


class SettingsChanged(StoreError):
    """A write was prepared for settings that are no longer the network's."""


class Overloaded(StoreError):
    """The network holds as many unfolded readings as it may."""


class TooManyNetworks(StoreError):
    """The service holds as many networks as it may."""


class Fenced(StoreError):
    """The network was deleted, or another coordinator has claimed it."""


class Unreadable(StoreError):
    """Stored data is damaged, or in a newer format. It is left as it is."""
