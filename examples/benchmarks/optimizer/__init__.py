"""SPGE with no settings but the size: on layers, small networks and operators."""
