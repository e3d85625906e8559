import pytest

from monitor.export.http import Board, serving


@pytest.fixture
def board():
    return Board()


@pytest.fixture
def port(board):
    with serving("127.0.0.1", 0, board) as port:
        yield port
