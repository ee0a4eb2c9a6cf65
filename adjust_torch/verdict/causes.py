"""From the tests of fit to the likeliest cause of a misfit, in words."""

import math
from dataclasses import dataclass, replace

from adjust_torch.result import Cause, Result
from adjust_torch.verdict.spatial import GRID_ERROR, SpatialSums
from adjust_torch.verdict.spectral import SIGNIFICANT, SpectralTest

# No table of attenuation is better than this share. A smaller misfit widens the errors, but is no fault.
_TABLE_ERROR = 1e-3
# An unfinished solve may still remove this many times its last step, but no more than this share.
_STEPS_TO_COME, _MOST_TO_COME = 3.0, 0.25
# Of the mean attenuation: more at the detector's edge is not air, and more than the second cuts the object.
_AIR, _CUT_OFF = 0.01, 0.05
# An object that only grazes the detector's edge has less than this share outside the field of view.
_MOST_UNSEEN = 0.15
# Share of the object's voxels from which a broken constraint is no artefact, and no trifle.
_LEAST_AREA, _SMALL_AREA = 0.01, 0.06
# Up to this multiple of the bound, an excess counts only if most of the object has it. Grains ring as much.
_SMALL_EXCESS = 1.15
# Share of a misfit's energy that no image explains, from which the views contradict each other.
_CONTRADICTORY = 0.15
# A prior may leave this many times the energy of noise and grid. That is bias, and the errors state it.
_PRIOR_ALLOWANCE = 4.0
# One with this weight can empty a map, which the others then overflow to make up for.
_HEAVY_PRIOR = 7.0
# Views that disagree by less than this share, beyond what the grid explains, hardly blur the maps.
_SLIGHT = 0.01
# Wrong spectra make the views disagree too, but not by this many times their own misfit.
_DWARFING = 10.0
_NORMALISE = "Normalise each view by its air (data.flux=air), or take new flats."


@dataclass(frozen=True)
class Diagnosis:
    """Attributes:

    finding, advice: what was seen and what to do about it, in sentences.
    size: the share by which it may change the maps, beyond what the residual shows.
    may_be_small: False if it puts the names in doubt, or spoils the maps in ways that the errors cannot hold.
    """

    cause: Cause
    finding: str
    advice: str
    size: float = 0.0
    may_be_small: bool = False


def find_fault(spatial: SpatialSums, spectral: SpectralTest, result: Result) -> Diagnosis | None:
    """None if the model explains the data. Each test comes before those that its fault would upset."""
    is_misplaced = spatial.has_rays and _is_misplaced(spatial, result)
    # A large misfit in space leaks a little into the spectral test, through the weights.
    leak = (spatial.share / 2) ** 2 if is_misplaced else 0.0
    has_wrong_spectra = spectral.share > leak and _is_beyond_the_table(spectral)
    is_contradictory = _is_contradictory(spatial, is_misplaced)
    if spatial.has_rays and (fault := _edge_fault(spatial, is_misplaced and not result.choices.is_quick)):
        if fault.cause == "truncation" and has_wrong_spectra:
            # What lies outside changes no ray's spectrum, so this is a second fault.
            second = _spectral_fault(spectral, result, spatial.has_rays)
            return replace(fault, advice=f"{fault.advice} {second.finding} {second.advice}")
        return fault
    if has_wrong_spectra:
        fault = _spectral_fault(spectral, result, spatial.has_rays)
        is_dwarfed = is_contradictory and spatial.excess_share > max(_SLIGHT, _DWARFING * spectral.share)
        if not (fault.may_be_small and is_dwarfed):
            return fault
    unexplained = f"The maps leave {_percent(spatial.share)} of the data unexplained beyond noise"
    if is_contradictory:
        return replace(_geometry_fault(unexplained, result), may_be_small=spatial.excess_share < _SLIGHT)
    if result.choices.is_quick and is_misplaced and spatial.missed > _tolerated(spatial):
        finding = f"{unexplained}: one pass is not enough for dense grains, few views or the ends of a cone."
        return Diagnosis("iterations", finding, "Use solver=adjust.", may_be_small=True)
    is_smoothed_away = is_misplaced and (result.choices.tv_weight or 0) > _HEAVY_PRIOR
    opening = f"{unexplained}. " if is_misplaced else ""
    if not is_smoothed_away and (fault := _constraint_fault(spatial, result, opening)):
        # Neighbours in the periodic table differ in one or two channels, whose errors leave no other trace.
        if fault.cause == "material" and result.choices.left_out_channels and spectral.straddles():
            return _channel_fault(f"{opening}The data ask for negative amounts")
        # However small a misfit of the spectra is, it counts once it drives the maps out of bounds.
        is_spectral = spectral.share > leak and fault.cause != "bound"
        return _spectral_fault(spectral, result, spatial.has_rays) if is_spectral else fault
    # Quick maps are blurred by design, and the errors of their regions say by how much.
    if not is_misplaced or result.choices.is_quick:
        return None
    if result.stop_reason in ("max_iterations", "callback"):
        return Diagnosis(
            "iterations",
            f"{unexplained}: the solver stopped too soon.",
            "Raise solver.max_iterations.",
            may_be_small=True,
        )
    if spatial.missed < _tolerated(spatial):
        return None
    return Diagnosis(
        "iterations",
        f"{unexplained}, although other maps could explain it.",
        "Lower solver.tv_weight, which is usually 0.7." if result.choices.tv_weight else "Use solver=adjust.",
        may_be_small=True,
    )


def _is_beyond_the_table(spectral: SpectralTest) -> bool:
    """A table's error follows the maps. A misfit with a place of its own is a material, however faint."""
    return spectral.peak > _TABLE_ERROR or (spectral.suspect is not None and spectral.is_local())


def _is_misplaced(spatial: SpatialSums, result: Result) -> bool:
    """Whether the maps miss the rays by more than the grid and an early stop explain."""
    allowed = GRID_ERROR * math.sqrt(spatial.slope / spatial.signal.clamp_min(1e-300))
    if result.stop_reason != "converged":
        allowed += min(_STEPS_TO_COME * result.history.get("change", [0.0])[-1], _MOST_TO_COME)
    return spatial.share > allowed


def _is_contradictory(spatial: SpatialSums, is_misplaced: bool) -> bool:
    """No iteration removes what no image explains, so a clear case counts after an early stop too."""
    inconsistent, missed = float(spatial.inconsistent - spatial.noise), float(spatial.missed - spatial.noise)
    if is_misplaced:
        # Grains finer than the grid leave what no image explains, too.
        return inconsistent > _CONTRADICTORY * (missed + GRID_ERROR**2 * float(spatial.slope))
    return inconsistent > max(2 * _CONTRADICTORY * missed, _tolerated(spatial))


def _tolerated(spatial: SpatialSums) -> float:
    return _PRIOR_ALLOWANCE * float(spatial.noise + GRID_ERROR**2 * spatial.slope)


def _edge_fault(spatial: SpatialSums, is_misplaced: bool) -> Diagnosis | None:
    """The outermost rays should cross air; a wrong flux is flat over the channels, and the object is not."""
    sums, squares, counts = spatial.edges
    levels = sums / counts.clamp_min(1)
    errors = ((squares / counts.clamp_min(1) - levels.square()).relu() / counts.clamp_min(1)).sqrt()
    # A detector that is moved sideways has the object on one edge, so go by the emptier one.
    side = int((levels.abs().sum(0) + 1e9 * (counts.sum(0) == 0)).argmin())
    is_seen = (counts[:, side] > 0) & (spatial.spectrum > 0)
    level, error, spectrum = levels[is_seen, side], errors[is_seen, side], spatial.spectrum[is_seen]
    if not len(level):
        return None
    spectrum, offset = spectrum / spatial.rays, float(level.mean())
    filled = float(level @ spectrum / spectrum.square().sum())
    # A flat field's own noise is the same in all views, and shows only as scatter between the channels.
    chance = SIGNIFICANT * max(
        float(error.norm()) / len(level), float(level.std(correction=0)) / len(level) ** 0.5
    )
    is_flat = offset < 0 or (level - offset).norm() < 0.5 * (level - filled * spectrum).norm()
    if is_flat and abs(offset) > max(chance, _AIR * float(spectrum.mean())):
        return Diagnosis(
            "flux",
            f"Air has an attenuation of {offset:+.2g} instead of 0, which the maps take for material: the "
            "beam's flux differs from the flat field's.",
            _NORMALISE,
            abs(offset) / float(spectrum.mean()),
        )
    if filled > _CUT_OFF and (is_misplaced or spatial.unseen > _MOST_UNSEEN * spatial.occupied):
        return Diagnosis(
            "truncation",
            f"The object leaves the detector: its outermost rays hold {_percent(filled)} of the mean "
            "attenuation. What lies outside is unexplained and shifts all values, most at the rim.",
            "Scan the whole object, or make the grid (geometry.shape) hold it and use only differences.",
            filled / 4,
        )
    return None


def _spectral_fault(spectral: SpectralTest, result: Result, has_rays: bool) -> Diagnosis:
    unexplained = f"The spectra leave {_percent(spectral.share)} of the data unexplained beyond noise"
    if has_rays and result.dictionary.response is not None and not result.is_polychromatic:
        return Diagnosis(
            "scanner",
            f"{unexplained}: the beam hardens, and the linear model leaves that out.",
            "Use solver=adjust with data_term=auto.",
        )
    # Any heavy entry, spread over the object, would look like hardening.
    if has_rays and spectral.is_of_the_channels():
        return _channel_fault(unexplained)
    if (suspect := spectral.suspect) is not None:
        names = " or ".join(result.dictionary.names[entry] for entry in (suspect.entry, *suspect.rivals[:3]))
        return Diagnosis(
            "material",
            f"{unexplained}. The object holds a material without a map: {names}, or a similar one that the "
            "dictionary lacks.",
            "Give it a map through solver.materials or n_materials.",
            may_be_small=spectral.is_within_the_edges(),
        )
    if has_rays and spectral.is_flux():
        return Diagnosis(
            "flux",
            f"{unexplained}, alike in all channels: the beam's flux differs from the flat field's.",
            _NORMALISE,
        )
    if spectral.is_local():
        return Diagnosis(
            "material",
            f"{unexplained}, in part of the object: it holds a material that the dictionary lacks, and any "
            "name may be a stand-in for it.",
            "Extend the dictionary (dictionary.materials).",
            may_be_small=spectral.is_within_the_edges(),
        )
    return Diagnosis(
        "scanner",
        f"{unexplained}, throughout the object: the model of the scanner is off, or the dictionary lacks the "
        "object's main material.",
        _towards_a_better_model(result),
        may_be_small=True,
    )


def _channel_fault(seen: str) -> Diagnosis:
    return Diagnosis(
        "scanner",
        f"{seen}: the model of the scanner is off, as the attenuation varies within a channel.",
        "Model the channels (scanner=datasheet), or leave out the softest and those with an edge "
        "(data.channels).",
        may_be_small=True,
    )


def _towards_a_better_model(result: Result) -> str:
    """The next step that this user has not yet taken."""
    if result.choices.is_held:
        return "Let the scan refine the scanner (solver.calibrate=auto)."
    if (scanner := result.scanner) is not None:
        again = "" if scanner.covered is None else " again, with slabs more like the object,"
        return (
            f"Calibrate the scanner{again} with adjust-calibrate, or name a region of known content "
            "(data.reference)."
        )
    if result.is_polychromatic:
        return "Let the scan refine the spectra (scanner=tubes or scanner=datasheet)."
    if result.gain is None:
        return "Model wide bins (scanner=datasheet), or fit the table to narrow ones (solver.calibrate=true)."
    return "Model wide bins (scanner=datasheet), or measure the entries (data.measured)."


def _geometry_fault(unexplained: str, result: Result) -> Diagnosis:
    return Diagnosis(
        "geometry",
        f"{unexplained}, and the views contradict each other, so the geometry is wrong or the object moved.",
        "Check geometry.centre, the angles (data.angles), their sense (data.reverse), and that the grid "
        "holds the object." + " With few views, use solver=adjust." * bool(result.choices.is_quick),
    )


def _constraint_fault(spatial: SpatialSums, result: Result, opening: str) -> Diagnosis | None:
    occupied = max(float(spatial.occupied), 1.0)
    overfull, negative = float(spatial.overfull) / occupied, float(spatial.negative.max()) / occupied
    if overfull > _LEAST_AREA and result.sum_bound is not None:
        wanted = result.sum_bound + float(spatial.excess / spatial.overfull)
        return Diagnosis(
            "bound",
            f"{opening}The maps are clipped: in {overfull:.0%} of the object the data ask for a sum of about "
            f"{wanted:.3g}, but sum_bound is {result.sum_bound:g}.",
            "If the object is denser than its entries, set sum_bound to None (null); else check that the "
            "dictionary's unit suits pixel_size.",
            overfull * (wanted / result.sum_bound - 1),
            may_be_small=overfull < (0.5 if wanted < _SMALL_EXCESS * result.sum_bound else _SMALL_AREA),
        )
    if negative > _LEAST_AREA:
        name = [*(result.materials[row] for row in result.used_maps), "fat"][int(spatial.negative.argmax())]
        finding = f"{opening}In {negative:.0%} of the object the data ask for a negative amount of {name}"
        # A datasheet's errors lie mostly within the span of the spectra, where only this test sees them.
        if result.scanner is not None and result.scanner.covered is None and result.scanner.covariance.any():
            finding += ": the scanner differs from its description, or a material has no map."
            return Diagnosis(
                "scanner", finding, _towards_a_better_model(result), negative, negative < _SMALL_AREA
            )
        return Diagnosis(
            "material",
            f"{finding}, which is left unexplained: it holds a material without a map, or one that the "
            "dictionary lacks.",
            "Extend the dictionary (dictionary.materials).",
            negative,
            may_be_small=negative < _SMALL_AREA / 2,
        )
    return None


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
