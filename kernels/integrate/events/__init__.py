"""Finding where something happens within a flow's step: a switch, an event, a section or a stop."""
