"""`python link.py BOXES TRACKS REACH MEMORY` writes to TRACKS the BOXES as trackpy links them."""

import sys

import numpy as np
from idf1 import linked

if __name__ == "__main__":
    boxes = np.loadtxt(sys.argv[1], delimiter=",")
    np.savetxt(sys.argv[2], linked(boxes, float(sys.argv[3]), int(sys.argv[4])), delimiter=",")
