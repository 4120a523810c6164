"""Draws the pendulum."""

import math

import numpy as np

from rare_gym.common.extras import require

SIZE = (400, 304)
PIVOT = (200, 250)
POLE_LENGTH = 190
WHITE = (255, 255, 255)
GREY = (120, 120, 120)
BLUE = (0, 114, 178)
RED = (213, 60, 40)


class PendulumView:
    def __init__(self, in_window: bool, frames_per_second: int) -> None:
        self._pygame = pygame = require("pygame", "render")
        pygame.font.init()
        self._in_window = in_window
        self._frames_per_second = frames_per_second
        self._surface = pygame.display.set_mode(SIZE) if in_window else pygame.Surface(SIZE)
        self._clock = pygame.time.Clock()

    def draw(self, time: float, angle: float, limit: float) -> np.ndarray | None:
        """Show the frame in the window, or return it as an array."""
        pygame = self._pygame
        surface = self._surface
        failed = abs(angle) > limit
        colour = RED if failed else BLUE
        surface.fill(WHITE)
        for side in (-limit, limit):
            pygame.draw.aaline(surface, RED, PIVOT, _tip(side, POLE_LENGTH + 25))
        pygame.draw.line(surface, GREY, (60, PIVOT[1]), (SIZE[0] - 60, PIVOT[1]), 2)
        pygame.draw.line(surface, colour, PIVOT, _tip(angle, POLE_LENGTH), 9)
        pygame.draw.circle(surface, colour, _tip(angle, POLE_LENGTH), 13)
        pygame.draw.circle(surface, GREY, PIVOT, 9)
        caption = f"t = {time:.1f} s    angle = {math.degrees(angle):+.0f}°" + ("    failed" if failed else "")
        surface.blit(pygame.font.Font(None, 24).render(caption, True, RED if failed else GREY), (60, 272))
        if not self._in_window:
            return pygame.surfarray.array3d(surface).transpose(1, 0, 2)
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(self._frames_per_second)
        return None

    def close(self) -> None:
        if self._in_window:
            self._pygame.display.quit()


def _tip(angle: float, length: float) -> tuple[float, float]:
    return PIVOT[0] + length * math.sin(angle), PIVOT[1] - length * math.cos(angle)
