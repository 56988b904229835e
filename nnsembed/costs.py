"""What each operation costs, in nanoseconds on one server core.

The planner counts operations and prices them here. It never reads a clock, so the same data gives
the same index on a busy machine. Only the ratios matter. The `costs` section of the benchmarks sets
the predictions beside the clock, and refits the `NS_` entries.
"""

# Vectors. A true distance is in float64. A streamed one shares its point with other queries in
# cache, and stops once it is too long.
NS_PER_VECTOR_DISTANCE = 100.0
NS_PER_DISTANCE_COORDINATE = 0.5
NS_PER_STREAMED_VECTOR = 23.0
NS_PER_STREAMED_COORDINATE = 0.15
NS_PER_ANY_POWER = 8.0  # for each vector of coordinates, under a p other than 1, 2, 4 and inf
NS_PER_VECTOR_EMBEDDING = 50.0
NS_PER_EMBEDDED_COORDINATE = 2.7

# Real matrices. Complex ones take about twice as long.
NS_PER_MATRIX_STEP = 25.0  # to set up a difference, a Gram matrix or a decomposition
NS_PER_SUBTRACTED_ENTRY = 0.25
NS_PER_GRAM_ENTRY = 1.0
NS_PER_MULTIPLY_ADD = 0.03
NS_PER_EIGENVALUE_ENTRY = 4.0
NS_PER_MATRIX_EMBEDDING = 150.0
NS_PER_EMBEDDED_ENTRY = 3.0
NS_PER_EIGENVECTOR_ENTRY = 14.0
NS_PER_EIGENVECTOR_ROTATION = 0.65
HALF_REJECTED_SIDE = 50  # Bounds spare half of the decompositions for covariances of this side.

# Memory, with the next rows prefetched.
NS_PER_ROW_FETCH = 30.0
NS_PER_FETCHED_BYTE = 0.08

# Brute force in float32, on tiles of points and queries.
NS_PER_TILED_PAIR = 1.0
NS_PER_TILED_VECTOR = 0.45  # of as many coordinates as the CPU takes at once
NS_PER_CONVERTED_ROW = 8.0
NS_PER_CONVERTED_COORDINATE = 0.2

# VA-file codes. A cache line holds one column of 128 points.
NS_PER_CACHE_LINE = 2.7
NS_PER_UNSHUFFLED_CACHE_LINE = 150.0  # on a CPU that has no byte shuffle
NS_PER_LOOKUP_TABLE = 40.0
NS_PER_FITTED_COLUMN = 6000.0
NS_PER_ENCODED_POINT = 9.0
NS_PER_ENCODED_COORDINATE = 1.6
NS_PER_SCAN_SETUP = 2e5
TAIL_COST_FACTOR = 7  # A block's last points are measured singly, at this times the usual cost.

# Filters.
NS_PER_MASK_ENTRY = 0.5
NS_PER_GATHERED_MASK_ENTRY = 4.0
NS_PER_BARRED_CANDIDATE = 10.0
FILTER_COST_FACTOR = 3.5  # A filtered scan takes this times its counted cost.

# k-d trees.
NS_PER_TREE_KEY = 3.5
NS_PER_TREE_KEY_COORDINATE = 0.2
NS_PER_FILTERED_TREE_KEY = 8.0
NS_PER_PARTITIONED_POINT = 12.0  # on each level
NS_PER_BOXED_COORDINATE = 20.0
NS_PER_TREE_SETUP = 1e6

# Preparing the points.
NS_PER_DIGESTED_COORDINATE = 2.0
NS_PER_SORTED_POINT = 600.0
NS_PER_SORTED_COORDINATE = 5.0
NS_PER_SORT_SETUP = 5e6

# Hash trees.
NS_PER_TREE_DESCENT = 250.0
NS_PER_NEAR_QUERY = 1500.0
NS_PER_HASH_NODE = 14.0
NS_PER_PROJECTED_COORDINATE = 0.03
NUMPY_EMBEDDING_COST_FACTOR = 4
SCATTERED_FETCH_COST_FACTOR = 1.5

# Quantised codes, and walks over them.
NS_PER_ENCODED_QUERY = 1500.0
NS_PER_ENCODED_QUERY_COORDINATE = 3.0
NS_PER_VISITED_CODE = 13.0
NS_PER_LISTED_CODE = 2.0
NS_PER_COUNTED_EVALUATION = 6.0  # at the least, for any method
NS_PER_CODE_BYTE = 0.09
NS_PER_BEAM_PLACE = 0.005  # for each code, to keep a wide beam in order
CODES_PER_WALK_STEP = 8
CODES_PER_EASY_QUERY = 400
CODES_PER_LINKED_VERTEX = 2000

# Inverted files.
NS_PER_CENTROID = 2.0
NS_PER_CENTROID_BYTE = 0.015
NS_PER_PRODUCT_TABLES = 1500.0
NS_PER_PRODUCT_TABLE_COLUMN = 2.0
NS_PER_PRODUCT_CODE_LINE = 1.2
NS_PER_PRODUCT_CODE_BLOCK = 14.0
NS_PER_RESERVOIR_PLACE = 30.0
NS_PER_FILTERED_LIST_MEMBER = 0.3
NS_PER_ROUTED_COORDINATE = 0.05  # for each centroid
NS_PER_RESIDUAL_TABLE_COLUMN = 1.2
NS_PER_LISTED_POINT = 250.0
NS_PER_LISTED_COORDINATE = 3.0
NS_PER_CODEBOOK_SETUP = 6e7

# Joins in overlapping leaves.
NS_PER_LEAF_MEMBER = 600.0
NS_PER_LEAF_MEMBER_COORDINATE = 2.0
NS_PER_LEAF_PAIR = 0.6
NS_PER_LEAF_PAIR_COORDINATE = 0.002
NS_PER_NEIGHBOUR_LIST_PLACE = 120.0
NS_PER_VOTE = 18.0

# Sparse rows.
NS_PER_SPARSE_QUERY = 1000.0
NS_PER_SPARSE_ROW = 1.2
