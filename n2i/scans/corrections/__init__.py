"""Corrections of a scanner's flaws, as functions of blocks of line integrals [row, view, column].

One that looks at neighbouring rows has a margin: given that many more rows on each side, or all that the
detector has, a row's values do not depend on the block. None moves a value from one view to another.
"""
