// Start-up. An address that ends in #100,250 opens on the milliseconds from 100 to 250.

fillHeader();
fillTasks();
fillMisses();
fillAudit();
listen();
const [openFrom, openTo] = location.hash.slice(1).split(",").map((ms) => parseFloat(ms) * 1e6);
if (openFrom < openTo) show(openFrom, openTo - openFrom, 0);
render();
