from dataclasses import replace

import adjust_torch as adj
from experiments.trust.scans import random_scan
from experiments.trust.scores import faults, figures, record


def test_the_study_passes_a_right_result_and_counts_each_kind_of_fault():
    scan = random_scan(254)
    result = adj.reconstruct(**scan.arguments)
    right = record(scan, result)
    assert not faults(right) and figures([right])["Right results with a right model that warn"] == (0, 1)

    misnamed = record(scan, replace(result, materials=["PMMA", *result.materials[1:]]))
    assert faults(misnamed) == ["a wrong name"]
    assert figures([misnamed])["Certain names that are wrong"] == (1, 4)
    assert figures([misnamed, right])["Faulty results without a warning"] == (1, 1)

    missed = replace(result, materials=result.materials[1:], detection_limits={"water": 0.5})
    assert faults(record(scan, missed)) == ["a missed material above its limit"]

    water = result.regions["0"]["water"]
    off = replace(result, regions={"0": {"water": replace(water, mean=1 - 4.1 * water.error)}})
    assert faults(record(scan, off)) == ["an error beyond four stated errors"]
