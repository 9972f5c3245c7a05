// Start-up. An address that ends in #100,250 opens on those milliseconds, and #miss=3 on that miss.

fillHeader();
fillMisses();
fillLegend();
fillTasks();
fillAudit();
listen();
const [openFrom, openTo] = location.hash.slice(1).split(",").map((ms) => parseFloat(ms) * 1e6);
const openMiss = missedJobs[location.hash.match(/^#miss=(\d+)$/)?.[1] - 1];
if (openFrom < openTo) show(openFrom, openTo - openFrom, 0);
if (openMiss) showMiss(openMiss);
render();
