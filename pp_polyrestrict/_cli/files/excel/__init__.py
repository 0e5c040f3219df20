"""pandapower's Excel files, which may have been edited by hand. Importing this needs openpyxl.

`workbook` reads the cells, `sheet` makes a table of one sheet's cells, and `tables` makes a net of the sheets.
"""

from .tables import from_excel

__all__ = ["from_excel"]
