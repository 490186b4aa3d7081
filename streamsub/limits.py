"""The stated limits. Input past one is refused before memory or time is spent on it."""

PARAMETERS = 5_000
LEVELS = 5_000
ABSORBED_LEVELS = 10_000_000
CLASSES = 50
CONTRAST_LEVELS = 100  # each is a prediction for every row
FORMULA_CHARACTERS = 100_000
NESTING = 100
INTERACTION_ORDER = 8
MODELS = 256
CANDIDATES = 16_384
FOLDS = 20
PENALTIES = 1_000
STRATA = 20_000
SAMPLE_ROWS = 50_000_000
