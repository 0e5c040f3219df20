from ._errors import *
from ._studies.opf import runopp
