"""How strongly some materials take X-rays. The figures are those of Elam, Ravel and Sieber (2002)."""

import numpy as np

ENERGIES = (10, 15, 20, 30, 40, 50, 60, 80, 100, 150, 200, 300, 500)
"""In keV."""
# Per mm, at the usual density. None of them has an absorption edge within these energies.
_ATTENUATIONS = {
    "nylon": (0.327, 0.11, 0.0589, 0.033, 0.0263, 0.0236, 0.022, 0.0202, 0.0189, 0.0168, 0.0154, 0.0133, 0.0109),
    "acrylic": (0.399, 0.131, 0.068, 0.0361, 0.028, 0.0247, 0.0229, 0.0208, 0.0195, 0.0173, 0.0158, 0.0137, 0.0112),
    "water": (0.533, 0.167, 0.081, 0.0376, 0.0268, 0.0227, 0.0206, 0.0184, 0.0171, 0.0151, 0.0137, 0.0119, 0.00969),
    "carbon": (0.403, 0.137, 0.0751, 0.0435, 0.0353, 0.0318, 0.0298, 0.0274, 0.0257, 0.0229, 0.0209, 0.0181, 0.0148),
    "Mg": (3.66, 1.1, 0.48, 0.162, 0.0848, 0.0572, 0.0447, 0.0339, 0.0293, 0.0242, 0.0216, 0.0185, 0.015),
    "quartz": (5.04, 1.54, 0.675, 0.231, 0.123, 0.0844, 0.0666, 0.0513, 0.0446, 0.0371, 0.0333, 0.0285, 0.0232),
    "Al": (7.07, 2.15, 0.929, 0.305, 0.153, 0.0994, 0.075, 0.0545, 0.046, 0.0372, 0.033, 0.0281, 0.0228),
    "calcite": (11, 3.5, 1.54, 0.5, 0.239, 0.144, 0.102, 0.0667, 0.053, 0.0402, 0.035, 0.0295, 0.0238),
    "Ti": (49.9, 16.2, 7.14, 2.24, 0.997, 0.547, 0.345, 0.183, 0.123, 0.0743, 0.0592, 0.047, 0.0369),
    "Fe": (134, 44.9, 20.2, 6.44, 2.86, 1.54, 0.949, 0.469, 0.293, 0.155, 0.115, 0.0865, 0.0663),
    "Cu": (194, 66.4, 30.3, 9.78, 4.36, 2.34, 1.43, 0.684, 0.411, 0.199, 0.14, 0.1, 0.0749),
}
MATERIALS = tuple(_ATTENUATIONS)
# Caesium iodide, with energies on both sides of its two edges.
_SCINTILLATOR_ENERGIES = (10, 20, 33.1, 33.2, 35.95, 36.05, 60, 100, 200, 500)
_SCINTILLATOR = (77.2, 12.1, 3.14, 9.55, 7.77, 13.6, 3.57, 0.918, 0.172, 0.0442)


def attenuation(material: str, energies: np.ndarray) -> np.ndarray:
    """Return a material's attenuation per mm at some energies."""
    from scipy.interpolate import CubicSpline

    return np.exp(CubicSpline(np.log(ENERGIES), np.log(_ATTENUATIONS[material]))(np.log(energies)))


def scintillator(energies: np.ndarray) -> np.ndarray:
    """Return that of a flat panel's caesium iodide."""
    return np.exp(np.interp(np.log(energies), np.log(_SCINTILLATOR_ENERGIES), np.log(_SCINTILLATOR)))
