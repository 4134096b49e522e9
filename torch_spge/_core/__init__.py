"""What every part of the package needs: checks, boxes, sharding, precision, progress and records."""
