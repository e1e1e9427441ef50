"""The summary says what the result holds, and no more."""

from feederproof.cli.summary import summarise
from feederproof.report import claims, wording


def changed(result, **fields):
    return result.model_copy(update=fields)


def test_only_a_bound_makes_a_plan_the_best(solved):
    result, _ = solved("partition")
    assert any("no plan beats" in line for line in claims.proved(result))
    for gap, doubt in ((0.03901, "one may be 4% better"), (None, "there is no bound")):
        stopped = changed(result, status="time_limit", gap=gap)
        assert not any("no plan beats" in line for line in claims.proved(stopped))
        assert doubt in next(claims.not_proved(stopped))


def test_samples_are_not_called_a_proof(solved):
    result, _ = solved("partition")
    # With n of n passing, the lower Clopper-Pearson bound is 0.025 ** (1 / n): 0.83157 for 20.
    assert any("at least 83.15% of random" in line for line in claims.not_proved(result))


def test_a_long_switching_order_is_never_cut_short(solved):
    result, _ = solved("partition")
    order = {"action": ["close", "open"] * 5, "element": [f"Line.s{k}" for k in range(10)]}
    long = changed(result, tables=result.tables | {"switching": order})
    assert "Line.s0" not in " ".join(wording.actions(long))
    assert "10 switching steps" in " ".join(wording.actions(long))
    assert "close Line.s8, open Line.s9." in " ".join(wording.actions(long, None))


def test_the_summary_fits_a_screen_and_verbose_has_every_note(solved):
    for problem in ("partition", "reconfigure", "resize", "harden", "schedule"):
        result, _ = solved(problem)
        assert len(list(summarise(result, False))) < 24
        everything = "\n".join(summarise(result, True))
        assert result.notes and all(note.text in everything for note in result.notes)


def test_quiet_prints_nothing_and_piped_output_is_plain(solved, cli):
    study = solved("partition")[1].parent / "study.toml"
    few = ("--set", "validation.samples=5", "--set", "validation.workers=1")
    quiet, loud = cli("run", study, "--quiet", *few), cli("run", study, "--verbose", *few)
    assert (quiet.status, quiet.out, quiet.err) == (0, "", "")
    assert "bound" in loud.err and "gap" in loud.err and "\x1b" not in loud.out + loud.err
