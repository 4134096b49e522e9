"""A quadratic model of the loss on a pool of terms, and moves between its supports.

Only `Quadratic.at` sums over the rows. The moves need neither A, the loss nor another rank.
"""
