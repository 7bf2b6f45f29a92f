// Preloaded into a server, this adds to its clock the seconds that the link CLOCK_OFFSET points to.
// libfaketime does that too, but deadlocks in the allocator of Debian's Redis.
#include <stdlib.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

int gettimeofday(struct timeval *shown, void *zone) {
	char offset[32] = "";
	struct timespec now;
	if (readlink(getenv("CLOCK_OFFSET"), offset, sizeof offset - 1) < 0 || clock_gettime(CLOCK_REALTIME, &now) < 0) {
		return -1;
	}
	shown->tv_sec = now.tv_sec + atol(offset);
	shown->tv_usec = now.tv_nsec / 1000;
	return 0;
}
