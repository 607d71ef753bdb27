# EasyTPP's splits and scoring.
name: taxi
