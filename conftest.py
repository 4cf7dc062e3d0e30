def pytest_addoption(parser):
    parser.addoption("--records", default="records", help="folder of real records; tests skip without it")
