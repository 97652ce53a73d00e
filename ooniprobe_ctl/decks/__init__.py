"""Decks: nettests with their inputs, in the YAML files of the old ooniprobe."""

__all__: list[str] = []
