"""The tissues of the built-in phantoms: soft tissue in g/ml, bone in g/ml and iodine in mg/ml."""

Content = tuple[float, float, float]

AIR = (0.0, 0.0, 0.0)
MUSCLE = (1.06, 0.0, 0.0)
FAT = (0.92, 0.0, 0.0)
LUNG = (0.30, 0.0, 0.0)
CORD = (1.02, 0.0, 0.0)
BLOOD = (1.05, 0.0, 12.0)
HEART_WALL = (1.06, 0.0, 2.0)
CORTEX = (0.25, 1.45, 0.0)
TRABECULA = (0.40, 1.20, 0.0)
MARROW = (0.98, 0.10, 0.0)
LIVER = (1.07, 0.0, 4.0)
