"""The generalised conjugate residual method (GCR), which solves a linear system from products with its matrix alone.

To solve M x = b, it keeps directions z_1, z_2, ... whose images M z_i are orthonormal. The best x in their span is then

    x = Σ (b · M z_i) z_i

and the residual b - M x is the next direction. If M is the identity plus a matrix of rank r, that takes r + 1 products.

It differs from SciPy's solvers in two ways. The directions serve any number of right sides. And a product may return
further results that are linear in the direction, which are combined just as the directions are. So they agree exactly
with the solution even if the products come from finite differences.

Reference: S. C. Eisenstat, H. C. Elman and M. H. Schultz (1983), "Variational iterative methods for nonsymmetric
systems of linear equations", SIAM Journal on Numerical Analysis 20(2).
"""

from collections.abc import Callable

import numpy as np

from mfrl.support.checks import Floats

# A direction adds nothing if all but this share of its image lies in the span of the earlier images.
_NEW_SHARE = 1e-13


class KrylovSolver:
    """Solves linear systems that share one matrix M.

    Args:
        product: returns the image M z of a direction z, and a vector of any results that are linear in z.
        most_directions: the most products that are taken, for all right sides together.
    """

    def __init__(self, product: Callable[[Floats], tuple[Floats, Floats]], most_directions: int) -> None:
        self._product = product
        self._most_directions = most_directions
        self._results: list[Floats] = []
        self._images = np.empty((0, 0))  # Orthonormal rows.
        # Row i says which combination of the products gives row i of `_images`.
        self._combinations = np.zeros((most_directions, most_directions))

    def solve(self, right_side: Floats, tolerance: float) -> Floats | float:
        """Return the product's results for the x that solves M x = right_side, to within an absolute `tolerance`.

        If the directions run out first, x is the best among them. Without any direction, the result is the number 0.
        """
        if not self._results:
            self._images = np.empty((0, len(right_side)))
        residual = right_side - (self._images @ right_side) @ self._images
        while len(self._results) < self._most_directions and np.linalg.norm(residual) > tolerance:
            # If the residual brings nothing new, as for a rotation, the last image does.
            is_new = self._add(residual) or (len(self._images) > 0 and self._add(self._images[-1]))
            if not is_new:
                break
            residual = residual - (self._images[-1] @ residual) * self._images[-1]
        count = len(self._results)
        weights = (self._images @ right_side) @ self._combinations[:count, :count]
        return sum((weight * results for weight, results in zip(weights, self._results, strict=True)), 0.0)

    def _add(self, direction: Floats) -> bool:
        """Take the product with one more direction, and return whether its image is new."""
        image, results = self._product(direction / np.linalg.norm(direction))
        count = len(self._results)
        length = np.linalg.norm(image)
        combination = np.zeros(count + 1)
        combination[count] = 1
        for _ in range(2):  # The second pass of Gram-Schmidt removes the rounding errors of the first.
            overlaps = self._images @ image
            image = image - overlaps @ self._images
            combination[:count] -= overlaps @ self._combinations[:count, :count]
        new_length = np.linalg.norm(image)
        if not new_length > _NEW_SHARE * length:
            return False
        self._images = np.vstack([self._images, image / new_length])
        self._combinations[count, : count + 1] = combination / new_length
        self._results.append(results)
        return True
