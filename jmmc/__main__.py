from jmmc._cli.main import run

run()
