"""Correlation tables as statistics programs print them."""

import numpy as np
import pytest

import trisplit as ts

pytestmark = pytest.mark.filterwarnings("ignore::trisplit.DataWarning")

MATRIX = [[1, 0.612, -0.25], [0.612, 1, 0.04], [-0.25, 0.04, 1]]
SPSS = """Correlations
\t\tage\tpay\tdebt
age\tPearson Correlation\t1\t.612**\t-.250*
\tSig. (2-tailed)\t\t<.001\t.031
\tN\t74\t74\t74
pay\tPearson Correlation\t.612**\t1\t.040
\tSig. (2-tailed)\t<.001\t\t.735
\tN\t74\t74\t74
debt\tPearson Correlation\t-.250*\t.040\t1
\tSig. (2-tailed)\t.031\t.735\t
\tN\t74\t74\t74
**. Correlation is significant at the 0.01 level (2-tailed).
"""
PRINTOUTS = {
    "spss": SPSS,
    "spss in german": SPSS.replace("Pearson Correlation", "Korrelation").replace(".", ",").replace("\t", ";"),
    "stata": """. correlate age pay debt
(obs=74)

             |      age      pay     debt
-------------+---------------------------
         age |   1.0000
         pay |   0.6120   1.0000
        debt |  -0.2500   0.0400   1.0000
""",
    "stata wrapped, with significance": """
             |      age      pay
-------------+------------------
         age |   1.0000
             |
         pay |   0.6120*  1.0000
             |   0.0000
        debt |  -0.2500*  0.0400
             |   0.0310   0.7350

             |     debt
-------------+---------
        debt |   1.0000
""",
    "r": """> cor(x)
        age   pay
age   1.000 0.612
pay   0.612 1.000
debt -0.250 0.040
      debt
age  -0.25
pay   0.04
debt  1.00
""",
    "a journal, with reliabilities": ",1,2,3\nage,(.85),,\npay,.612**,(.91),\ndebt,-.25*,.04,(.78)\n",
    "list": "row,column,value\nage,pay,0.612\nage,debt,-0.25\npay,debt,0.04\n",
    "r's melted list": '"","Var1","Var2","value"\n'
    + "".join(
        f'"{3 * i + j + 1}","{a}","{b}",{MATRIX[i][j]}\n'
        for i, a in enumerate(["age", "pay", "debt"])
        for j, b in enumerate(["age", "pay", "debt"])
    ),
}


@pytest.mark.parametrize("program", PRINTOUTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_printout_gives_the_matrix(program, encoding, saved):
    read = ts.read_matrix(saved(PRINTOUTS[program].replace("\n", "\r\n").encode(encoding), "out.txt"))
    assert list(read.index) == list(read.columns) == ["age", "pay", "debt"]
    np.testing.assert_array_equal(read, MATRIX)


def test_a_list_by_numbers(saved):
    text = "".join(f"{i + 1} {j + 1} {MATRIX[i][j]}\n" for i in range(3) for j in range(i + 1))
    np.testing.assert_array_equal(ts.read_matrix(saved(text)), MATRIX)


def test_a_list_that_contradicts_itself(saved):
    with pytest.raises(ValueError, match="rows 2 and 5 repeat each other but disagree"):
        ts.read_matrix(saved(PRINTOUTS["list"] + "age,pay,0.7\n"))


def test_brackets_off_the_diagonal_too_mean_negative_numbers(saved):
    read = ts.read_matrix(saved(",a,b\na,(0.5),(0.2)\nb,(0.2),(0.4)\n"))
    np.testing.assert_array_equal(read, [[-0.5, -0.2], [-0.2, -0.4]])
