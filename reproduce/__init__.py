"""The experiments of Cevher, Vũ and Yurtsever, through trisplit's public interface."""
