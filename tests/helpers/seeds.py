"""Seeds for property tests.

Hypothesis otherwise derives a test's seed from its source, so that even renaming a variable
changes the examples that it tries.
"""

MISSING_CELLS_SEED = int(
    "9198c443939224688916d5cf08ac417e25f28d134675911e"
    "6281c007b02f052372d0ed891b502a0f2f154f180246bf92",
    16,
)
ROW_ORDER_SEED = int(
    "59d86d488f68eea6480ecfb59bf895ecb2ebf8859978bafa"
    "2385719ed8e83015b611c526abbb856de1b74dd48d9fde84",
    16,
)
SIEVE_TERM_SEED = int(
    "1b079dee6ffeff1c2772302f96f42086d4bdea2d3457b521"
    "a5ab50366060cc6ce98bec6c370e19478d46522ed26cb88c",
    16,
)
ABSORBED_EFFECTS_SEED = int(
    "4c8000d8edcb972f547593835e6332cc33c71334f88ce249"
    "ea0122e0147700dae96c58dfa3e1f097d44cce470cf19b99",
    16,
)
