from pathlib import Path

HERE = Path(__file__).parent


def test_the_button_switches_the_lamp_while_in_range(virtual_boards):
    boards = virtual_boards(2)
    button, lamp = boards
    lamp.run(HERE / "lamp.py")
    button.run(HERE / "button.py", files={"lamp.mac": lamp.mac})
    lamp.expect("ready")
    button.expect("ready")

    button.drive(4, 0)
    button.expect("delivered")
    lamp.expect("lamp on")

    boards.cut(0, 1)
    button.drive(4, None)
    button.drive(4, 0)
    button.expect("no answer")
    assert lamp.output(2) == 1
