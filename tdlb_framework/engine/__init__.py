"""The mathematics: arrays in, arrays out. Private; docs/theory.md explains the method."""
