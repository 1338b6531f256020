"""Netting sets under Hull-White, in one currency or several, at a cost that few trades add to.

In each currency, all that is still to be paid is worth a function of that currency's x, times what
the path remembers: a coupon's fixing, and whether an option was exercised. So a set needs from the
model only its states. `portfolio` lays out its cash flows and decisions, `holdings` turns them into
polynomials and splines in x, `evaluation` sums those on paths, and `adjoint` differentiates them.

Whatever does not have this form is valued from the table of observables, as under any other model.
"""
