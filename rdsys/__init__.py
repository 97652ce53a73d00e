"""Takes Tor bridges from the bridge authority and streams them to distributors."""
