# EasyTPP's splits and scoring.
name: stackoverflow
