"""Aliases that say what an array holds. Unless one says otherwise, it is a NumPy or a CuPy array.

The solver advances a *batch* of problems at once, and a single solve is a batch of one. So a vector is an
array of shape (problems, length), or (1, length) if all the problems share it.
"""

from typing import Any, TypeAlias

#: Whatever fits none of the others, such as a matrix.
Array: TypeAlias = Any
#: A vector with an entry for each coordinate of x.
Coefficients: TypeAlias = Array
#: A vector with an entry for each row of A.
RowValues: TypeAlias = Array
#: Booleans, in the shape of a vector.
Mask: TypeAlias = Array
#: Integer positions.
Indices: TypeAlias = Array
#: On the host, one number for each problem: an array of shape (problems, 1), or a plain number if they all
#: share it. Either form broadcasts against vectors.
PerProblem: TypeAlias = Any
#: The same on the working device. `fetch` brings it to the host, and `Device.send` is the way back.
DevicePerProblem: TypeAlias = Any
#: For arithmetic that serves on either side.
EitherPerProblem: TypeAlias = Any
