"""Draws figures/contour.png, for numerics.md, from the package's own paths."""

from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ginarjax as gj
from ginarjax._core.inversion import contour, quadrature, shared_contour

jax.config.update("jax_enable_x64", True)
COUNT, GREY, BLUE, RED = 60.0, "#777777", "#1f6fb2", "#c0392b"
model = gj.GINAR(gj.thinning.Binomial([0.5]), gj.innovations.NegativeBinomial(2.0, 0.5))
law = model.law(jnp.array([4.0]), jnp.zeros(0))
radius = model.innovation.radius
moments = shared_contour.TypicalLaw(*law.cumulants(2), thinned=jnp.array(1.0), radius=radius)
shared = shared_contour.choose_contour(moments, COUNT, least_gain=1.5, may_lean=True)[0]
pgf = SimpleNamespace(log_pgf=law.log_pgf, radius=radius, continues_beyond_radius=True)
own = contour.saddlepoint_contour(pgf, jnp.array(COUNT))[0]
paths = {
    "unit circle (Gauss-Legendre)": (contour.unit_circle(jnp.zeros(())), quadrature.gauss_legendre, GREY),
    "shared contour (trapezoid)": (shared, quadrature.half_circle, BLUE),
    "own contour (Gauss-Legendre)": (own, quadrature.gauss_legendre, RED),
}

figure, (plane, terms) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for name, (path, rule, colour) in paths.items():
    line, nodes = (path.lay(jnp.asarray(rule(size)), size) for size in (288, 16))
    for sign in (1, -1):
        plane.plot(line.z.real, sign * line.z.imag, color=colour, linewidth=1, label=name if sign == 1 else None)
        plane.plot(nodes.z.real, sign * nodes.z.imag, ".", color=colour, markersize=4)
    terms.plot(line.log_z.imag, (law.log_pgf(line.z) - COUNT * line.log_z).real / np.log(10), color=colour)
plane.plot([radius, 4], [0, 0], color="black", linewidth=2.5)
plane.annotate("singularity of G", (radius, 0), (2.7, -0.3))
plane.set(aspect="equal", xlabel="Re z", ylabel="Im z", title="The paths, each with 16 nodes in its upper half")
answer = float(model.log_prob(COUNT, [4])) / np.log(10)
terms.axhline(answer, color="black", linestyle="--", linewidth=1)
terms.annotate(f"P({COUNT:g})", (2.8, answer + 0.6))
terms.set(xlabel="angle of z", ylabel="$\\log_{10} |G(z) z^{-x}|$", ylim=(-35, 2), title="The size of the integrand")
for axis in (plane, terms):
    axis.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside lower center", ncols=3, frameon=False)
figure.savefig(Path(__file__).parent / "figures" / "contour.png", dpi=100)
