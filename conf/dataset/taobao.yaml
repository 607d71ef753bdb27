# EasyTPP's splits and scoring.
name: taobao
