"""The gateway that `fieldmesh serve` runs: it keeps runs, shows a page and publishes over MQTT."""
