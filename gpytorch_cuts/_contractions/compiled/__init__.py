"""The compiled CPU back end of the kernel product.

A batch of little grids is loaded into cache, transformed and stored. The SIMD lanes hold several cuts of one shape
or, given enough columns, several columns of one cut. Every lane does the same work whatever the shape, so one
compilation serves all grids.
"""

from .driver import gradient, lane_use, product, subset_sums, superset_sums, threads_used

__all__ = ["gradient", "lane_use", "product", "subset_sums", "superset_sums", "threads_used"]
