"""What the API takes. The figures are in docs/batches.md."""

MAX_FILE_BYTES = 200 * 2**20
MAX_LINES = 50_000
MAX_LINE_BYTES = 64 * 2**20
MAX_ANSWER_BYTES = 256 * 2**20
MAX_BODY_BYTES = 128 * 2**10
MAX_NESTING = 200
MAX_CUSTOM_ID = 512
MAX_FILENAME = 1024
MAX_ERRORS = 100
MAX_OPEN_BATCHES = 1000
MAX_UPLOADS = 64
# Uploads leave this much of the disk to the results of batches that were already accepted.
RESERVED_BYTES = 64 * 2**20

SHORTEST_WINDOW_S, LONGEST_WINDOW_S = 15 * 60, 30 * 86_400
SHORTEST_EXPIRY_S, LONGEST_EXPIRY_S = 3600, 30 * 86_400
