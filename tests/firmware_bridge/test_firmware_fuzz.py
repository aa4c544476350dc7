"""The C core under AddressSanitizer and UBSan. fuzz.c holds the invariants."""

from tests.support.bridge_rig import fuzz_core


def test_the_core_survives_a_fuzzer_that_reaches_every_result(tmp_path):
    for seed in (1, 2):
        reached = fuzz_core(tmp_path, seed, rounds=50_000)
        assert len(reached) == 15
        assert min(reached.values()) > 0, reached
