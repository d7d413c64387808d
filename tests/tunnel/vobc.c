/* A VOBC that knows nothing of the overlay. It reports its position ten times a second, takes each
 * answer as its movement authority, and brakes when a second passes without one. */
#define _POSIX_C_SOURCE 200809L
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>

enum { CYCLE_MS = 100, MISSES_MAX = 10, STEP_M = 2 };

int main(int argc, char **argv)
{
    if (argc != 3) {
        fprintf(stderr, "usage: vobc PORT DESTINATION_M\n");
        return 2;
    }
    struct sockaddr_in tunnel = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[1]))};
    inet_pton(AF_INET, "127.0.0.1", &tunnel.sin_addr);
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (fd < 0 || connect(fd, (struct sockaddr *)&tunnel, sizeof tunnel) < 0) {
        perror("vobc");
        return 1;
    }

    long position = 0, authority = 0, destination = atol(argv[2]);
    int misses = MISSES_MAX;
    while (position < destination) {
        char text[64];
        int length = snprintf(text, sizeof text, "position %ld", position);
        send(fd, text, length, 0); /* a failure shows as a missed answer */
        nanosleep(&(struct timespec){.tv_nsec = CYCLE_MS * 1000000L}, NULL);

        if (misses < MISSES_MAX && ++misses == MISSES_MAX)
            printf("braking at %ld m\n", position);
        while ((length = recv(fd, text, sizeof text - 1, MSG_DONTWAIT)) >= 0) {
            text[length] = '\0';
            if (sscanf(text, "authority %ld", &authority) == 1)
                misses = 0;
        }
        if (misses < MISSES_MAX && position + STEP_M <= authority)
            position += STEP_M;
    }
    printf("arrived at %ld m\n", position);
    return 0;
}
