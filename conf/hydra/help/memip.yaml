app_name: ${oc.env:MEMIP_COMMAND,memip-train}
template: |
  Learn which kinds of event excite or inhibit which others, with a multivariate Hawkes process.

  Try it on a simulated process (needs no network):
    ${hydra.help.app_name}
  See how your file is read, with a plot of its rate over time, before any fit:
    ${hydra.help.app_name} look=true dataset=file dataset.path=events.csv
  Fit your own file, and write report.html:
    ${hydra.help.app_name} dataset=file dataset.path=events.csv
    ${hydra.help.app_name} dataset=file dataset.path=events.csv dataset.time=when dataset.time_unit=h dataset.period=1d
  Test only quick effects, as between spike trains that share a slow drive:
    ${hydra.help.app_name} dataset=file dataset.path=spikes.csv dataset.time_unit=s report.max_lag=10ms
  Score a new file with a saved model, and forecast:
    ${hydra.help.app_name} model=saved model.path=RUN_FOLDER dataset=file dataset.path=new.csv forecast.horizon=24
  Fit published data:
    ${hydra.help.app_name} dataset=memetracker
  Fix settings that are otherwise learned from the data:
    ${hydra.help.app_name} model.order=5 model.alpha=1 model.objective=relaxed model.penalty=0 solver=lbfgs
  Carry on after Ctrl-C or a crash:
    ${hydra.help.app_name} resume=RUN_FOLDER
  Sweep, use several processes, choose the output folder:
    ${hydra.help.app_name} --multirun model=memip,exp_tuned,mmel
    ${hydra.help.app_name} trainer=ddp trainer.devices=2
    ${hydra.help.app_name} hydra.run.dir=my_run
  Reproduce a table or figure of the paper:
    ${hydra.help.app_name} experiment=NAME

  Groups (group=choice):

  $APP_CONFIG_GROUPS
  Add `--cfg job` to any command to list its options. The source's docs/configuration.md explains them.
  --hydra-help lists Hydra's own flags.
