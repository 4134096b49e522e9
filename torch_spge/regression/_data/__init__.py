"""The table, whatever its storage, and sums over its rows, wherever they lie."""
