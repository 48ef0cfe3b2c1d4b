"""From a checked experiment to the arrays that the engine works on."""
