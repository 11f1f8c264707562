"""Three-operator splitting (Davis and Yin, 2017), with the inertia of Cevher, Vũ and Yurtsever (2017)."""
