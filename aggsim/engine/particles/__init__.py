"""Particles that follow the flow: the paper's system (1.2), with or without noise.

Unlike the rest of the engine, this counts axes x first. Positions are by [axis, particle].
"""
