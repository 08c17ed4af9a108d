"""The experiments of Banerjee, Murray and Dunson (2013), with their variables and kernels."""
