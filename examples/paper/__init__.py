"""The simulations of Kong and Zheng, "Design based incomplete U-statistics"."""
