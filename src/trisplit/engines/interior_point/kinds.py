"""Which class takes which rows of a cone program."""

from trisplit.engines.interior_point.cones import Cone, HingeCone, NonnegativeCone
from trisplit.engines.interior_point.nonsymmetric import ExponentialCones, PowerCones
from trisplit.engines.interior_point.second_order import SecondOrderCones
from trisplit.engines.interior_point.semidefinite import SemidefiniteCones
from trisplit.model.conic import ConicRows
from trisplit.model.form import Form
from trisplit.terms.conic import ConeKind


def cones_of(rows: ConicRows, form: Form) -> list[Cone]:
    """In the order of their rows."""
    polyhedral = Cone(rows.equations), NonnegativeCone(rows.bounds), HingeCone(rows.kinks, rows.caps)
    cones = [cone for cone in polyhedral if cone.rows.stop > cone.rows.start]
    for (index, term), place in zip(rows.cones.items(), rows.places_of_cones):
        kind, sizes, alphas = term.cones
        if kind is ConeKind.SECOND_ORDER:
            cones.append(SecondOrderCones(place, sizes))
        elif kind is ConeKind.SEMIDEFINITE:
            cones.append(SemidefiniteCones(place, term.cones.side, form.atoms[index].K.matrix))  # type: ignore[union-attr]
        else:
            cones.append(ExponentialCones(place) if alphas is None else PowerCones(place, alphas))
    return cones
