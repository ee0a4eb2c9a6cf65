"""The blocks' model made linear, and reduced to what it says of the parts and of the scanner.

A block's paths are those through the uniform parts, plus a free rest for edges and texture. What the parts
can explain becomes a regression with K C rows. All else tells only of the scanner.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.physics.forward import Beam
from adjust_torch.physics.scanner import Scanner
from adjust_torch.physics.scanner.shared_fit import edge_errors
from adjust_torch.physics.scanner.slopes import attenuation_slopes
from adjust_torch.solvers.joint.naming.polychromatic.blocks import Blocks

_FIT_STEPS = 3
# A block's path may differ from that through the parts by this share of the longest.
_REST = 0.5
# A part's value takes up this share of the others', through edges that are drawn wrongly.
_LEAK = 0.01
# Tables of attenuation differ by a tilt and a bend of this size.
_TABLE_ERROR = 2e-3
# Of `Blocks.partial_volume`: a simulation may have none, and a wide focal spot several times as much.
_PARTIAL_VOLUME = 2.0


@dataclass(frozen=True)
class Regression:
    """values = design @ amounts + the errors @ standard normal numbers + white noise. Float64, on the CPU.

    Attributes:
        values: (n,). design: (n, D, K), for each entry in each part.
        scanner: (n, Q) for a step of the scanner's parameters from where they are.
        edges, others: (n, any) misplaced absorption edges; the tables' other errors, leaks, partial volumes.
        rest_gram: (Q + 1, Q + 1) of the scanner's slopes and the residual in all that the parts cannot
            explain, which has `rest_freedom` degrees of freedom.
    """

    values: Tensor
    design: Tensor
    scanner: Tensor
    edges: Tensor
    others: Tensor
    rest_gram: Tensor
    rest_freedom: float


@dataclass(frozen=True)
class Anchor:
    """Each block's (M, 1, B) `lengths` of the (M, E) `spectra`, and their prior's (M, B) `spread`."""

    spectra: Tensor
    lengths: Tensor
    spread: Tensor


def fit_blocks(blocks: Blocks, beam: Beam, spectra: Tensor, expected: Tensor, least_spread: Tensor) -> Anchor:
    """Gauss-Newton on each block, from and around the (M, B) lengths that the parts give."""
    centre, spread = expected[:, None], (_REST * expected.amax(1)).maximum(least_spread)
    spread = spread[:, None] * torch.where(blocks.is_air, 1e-9, 1)
    sizes, root = spread[:, None], blocks.weights.sqrt()

    def evaluated(lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        fitted, slopes = beam.hardened(lengths, spectra)
        left = (blocks.attenuation - fitted) * root
        cost = left.square().sum(0) + ((lengths - centre) / sizes).square().sum(0)
        return left, slopes * root[:, None] * sizes, cost

    lengths, (left, slopes, cost), pace = centre, evaluated(centre), torch.ones_like(centre[0])
    for _ in range(_FIT_STEPS):
        design = slopes[:, :, 0].permute(2, 0, 1).double()
        pull = (design * left[:, 0].T[..., None]).sum(1) - ((lengths - centre) / sizes)[:, 0].T
        step = torch.linalg.solve_ex(_plus_identity(design.mT @ design), pull).result.T[:, None].to(lengths)
        trial = lengths + pace * step * sizes
        tried = evaluated(trial)
        is_better = tried[2] < cost
        lengths, pace = torch.where(is_better, trial, lengths), torch.where(is_better, 1, pace / 4)
        left, slopes, cost = (
            torch.where(is_better, *pair) for pair in zip(tried, (left, slopes, cost), strict=True)
        )
    return Anchor(spectra, lengths, spread)


def linearise(
    blocks: Blocks,
    beam: Beam,
    anchor: Anchor,
    paths: Tensor,
    table: Tensor,
    energies: Tensor | None,
    scanner: Scanner | None,
    directions: Tensor,
) -> Regression:
    """For (K, B) mm through each part, the (D, E) `table`, and (Q', Q) `directions` of the scanner."""
    count, root = len(anchor.spectra), blocks.weights[:, 0].sqrt()
    if energies is None:
        energies = torch.linspace(
            20, 120, table.shape[1], dtype=torch.float64
        )  # Only the errors' shapes need them.
    log_kev = (energies / energies.mean()).log().to(table)
    errors = [
        edge_errors(anchor.spectra, energies),
        *(_TABLE_ERROR * anchor.spectra * log_kev**power for power in (1, 2)),
    ]
    fitted, slopes = beam.hardened(
        anchor.lengths, anchor.spectra, torch.cat([anchor.spectra, *errors, table])
    )
    own, of_errors, of_table = (slopes[:, :, 0] * root[:, None]).split([count, 4 * count, len(table)], 1)
    left, lengths = (blocks.attenuation - fitted)[:, 0] * root, anchor.lengths[:, 0]
    of_scanner = root.new_zeros(len(root), 0, root.shape[1])
    if scanner is not None and directions.shape[1]:
        of_scanner = (
            attenuation_slopes(scanner, blocks.quiet_rays, anchor.lengths, anchor.spectra, directions)[
                :, :, 0
            ]
            * root[:, None]
        )

    # (C, B, K): in each channel, an orthonormal basis of what the parts can explain.
    basis = torch.linalg.qr(root[..., None] * paths.T).Q
    trust = root.square().sum(0).double() * paths
    to_parts = torch.linalg.solve_ex(_ridged(trust @ paths.double().T), trust).result.T
    amounts = (lengths.double() @ to_parts).to(lengths)

    # (B, C, M) and (B, M, C): a change of the attenuation, as the anchor's own materials would mimic it.
    free = (own * anchor.spread).permute(2, 0, 1).double()
    span, triangle = torch.linalg.qr(
        torch.cat([free, torch.eye(count).to(free).expand(len(free), -1, -1)], 1)
    )
    mimic = (torch.linalg.solve_triangular(triangle, span[:, : len(root)].mT, upper=True)).to(root)

    def reduced(columns: Tensor) -> Tensor:
        """(n, any) from (C, any, B). As for the data, what goes into the blocks' free rest is left out."""
        taken = (mimic @ columns.permute(2, 0, 1)).permute(1, 2, 0)
        taken = (taken - (taken.double() @ to_parts).to(taken) @ paths).permute(2, 0, 1)
        return ((columns - (free.to(taken) @ taken).permute(1, 2, 0)) @ basis).mT.flatten(0, 1).double().cpu()

    def by_part(of_entries: Tensor) -> Tensor:
        parts = [(of_entries * path) @ basis for path in paths]
        return torch.stack(parts, -1).transpose(1, 2).flatten(0, 1).double().cpu()

    # The two are added in float64: the first is the whole signal, the second is within the noise.
    of_own = by_part(own)
    values = (of_own * amounts.double().cpu()).sum((1, 2)) + (left[:, None] @ basis).flatten().double().cpu()
    edges, tables = reduced(of_errors * lengths.repeat(4, 1)).chunk(2, 1)
    # Thin parts are noisy, so each material's usual amount is a mean weighted by its mass.
    masses = amounts.relu() * paths.sum(1)
    heights = (masses * amounts).sum(1) / masses.sum(1).clamp_min(1e-30)
    leaks = (of_own * (_LEAK * heights.double().cpu())[:, None]).flatten(1)

    # Of the rest, only what no path through the anchor's materials could mimic tells of the scanner.
    span = torch.linalg.qr(
        torch.cat([free, torch.eye(count).to(free).expand(len(free), -1, -1) * 1e-3], 1)
    ).Q[:, : len(root)]
    partial = _PARTIAL_VOLUME * blocks.partial_volume * root[:, None]
    rest = torch.cat([partial, of_scanner, left[:, None]], 1).permute(2, 0, 1)
    rest = (rest - span.to(rest) @ (span.to(rest).mT @ rest)).permute(1, 2, 0)
    rest = (rest - (rest @ basis) @ basis.mT).transpose(0, 1).flatten(1).double()
    measured = (blocks.weights > 0).sum(0)
    freedom = float((measured - count * ~blocks.is_air).relu().sum()) * max(
        1 - len(paths) / paths.shape[1], 0
    )
    gram = (rest @ rest.T).cpu()
    gram = gram[1:, 1:] - gram[0, 1:].outer(gram[0, 1:]) / (gram[0, 0] + 1)
    design, others = by_part(of_table), torch.cat([tables, leaks, reduced(partial)], 1)
    return Regression(values, design, reduced(of_scanner), edges, others, gram, freedom)


def _plus_identity(matrices: Tensor) -> Tensor:
    return matrices + torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def _ridged(gram: Tensor) -> Tensor:
    return gram + (1e-9 * gram.diagonal() + 1e-30).diag()
