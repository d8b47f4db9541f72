"""From a call's arguments to one checked, frozen `Request`."""
